import { WrittenObject } from "../../shared/dialects/content-object.js";
import { messageOf, quote } from "../../shared/errors.js";
import { formatUrl, type WebUrl } from "../../shared/match/url.js";
import { parseOr } from "../../shared/schema-faults.js";
import { entryUrl, LONGEST_ENTRY } from "./entry.js";
import { ListError, type Reference, refuseImpostor, type StreamFormat } from "./format.js";

const EXPECTED = "a JSON array of content objects";

/** Cuts a JSON array into the texts of its items as it arrives, so that a list of any length needs little memory. */
class ArraySplitter {
  line = 1;
  #place: "before" | "inside" | "after" = "before";
  #item = "";
  #itemLine: number | undefined;
  #depth = 0;
  #inString = false;
  #previous = "";

  *take(piece: string): Generator<{ text: string; line: number }> {
    let from = 0;
    for (let at = 0; at < piece.length; at++) {
      const char = piece.charAt(at);
      const previous = this.#previous;
      this.#previous = previous === "\\" ? "" : char;
      if (char === "\r" || (char === "\n" && previous !== "\r")) this.line++;
      if (this.#inString) {
        if (char === '"' && previous !== "\\") this.#inString = false;
      } else if (char <= " " || char === "\u00a0") {
        // Space between tokens.
      } else if (this.#place !== "inside") {
        this.#begin(piece.slice(at));
        from = at + 1;
      } else if (this.#depth === 0 && (char === "," || char === "]")) {
        if (this.#itemLine) yield { text: this.#item + piece.slice(from, at), line: this.#itemLine };
        [this.#item, this.#itemLine, from] = ["", undefined, at + 1];
        if (char === "]") this.#place = "after";
      } else {
        this.#itemLine ??= this.line;
        if (char === '"') this.#inString = true;
        else if (char === "{" || char === "[") this.#depth++;
        else if (char === "}" || char === "]") this.#depth--;
      }
    }
    if (this.#itemLine) this.#item += piece.slice(from);
    if (this.#item.length > LONGEST_ENTRY)
      throw new ListError("the entry is longer than 64 KiB, or is not closed", this.#itemLine);
  }

  end(): void {
    if (this.#place === "before") refuseImpostor("", EXPECTED);
    if (this.#place === "inside")
      throw new ListError('it is not valid JSON: it ends before the closing "]"', this.line);
  }

  #begin(text: string): void {
    if (this.#place === "after")
      throw new ListError('it is not valid JSON: there is more after the closing "]"', this.line);
    refuseImpostor("\n".repeat(this.line - 1) + text, EXPECTED);
    if (!text.startsWith("["))
      throw new ListError(`it starts with ${quote(text.slice(0, 20))}, where ${EXPECTED} was expected`, this.line);
    this.#place = "inside";
  }
}

function readItem(text: string, line: number, list: WebUrl | undefined): Reference | ListError {
  try {
    const item = JSON.parse(text.trim());
    if (typeof item?.href === "string") item.href = formatUrl(entryUrl(item.href.trim(), list));
    return parseOr(
      WrittenObject,
      item,
      (faults) => new Error(faults.startsWith("must") ? `an entry ${faults}` : faults),
    );
  } catch (error) {
    return new ListError(
      error instanceof SyntaxError ? `the entry is not valid JSON: ${quote(text.trim())}` : messageOf(error),
      line,
    );
  }
}

/** An array of content objects, which may be lists themselves (CI/T §4.4.2.2). */
export const readJson: StreamFormat = async function* (pieces, list) {
  const splitter = new ArraySplitter();
  for await (const piece of pieces) {
    const batch: (Reference | ListError)[] = [];
    try {
      for (const { text, line } of splitter.take(piece)) batch.push(readItem(text, line, list));
    } finally {
      yield batch;
    }
  }
  splitter.end();
};
