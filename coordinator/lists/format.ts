import { messageOf } from "../../shared/errors.js";
import { resolveUrl, type WebUrl } from "../../shared/match/url.js";
import type { ErrorCode } from "../../shared/trigger/error.js";
import type { ContentObject } from "../../shared/trigger/trigger.js";

/** A list cannot be fetched or read. The message does not repeat its URL. */
export class ListError extends Error {
  constructor(
    cause: string,
    line?: number,
    readonly code: ErrorCode = "econtent",
  ) {
    super(line === undefined ? cause : `line ${line}: ${cause}`);
  }
}

/** Something that a list names. */
export interface Reference extends ContentObject {
  /** What a child playlist may import from its HLS master. */
  variables?: Map<string, string>;
}

export interface ManifestInput {
  text: string;
  /** Where it was finally served from. */
  url: WebUrl;
  /** In milliseconds since the epoch; decides what a live manifest has available. */
  now: number;
  /** How many objects it may name. */
  room: number;
  variables?: Map<string, string>;
  /** The text of the remote parts asked for so far, by URL; null for one that could not be read. */
  parts: Map<string, string | null>;
}

/** Either the references, or the remote parts that have to be fetched before the manifest can be read. */
export type ManifestReading = { references: Iterable<Reference> } | { needs: WebUrl[] };

/** A format that is read whole, and is itself an object. Throws `ListError`. */
export type ManifestFormat = (input: ManifestInput) => ManifestReading;

/** A format that is read as it arrives, and is not itself an object. It goes on past a bad entry. */
export type StreamFormat = (
  text: AsyncIterable<string>,
  url: WebUrl | undefined,
) => AsyncIterable<(Reference | ListError)[]>;

/** A reference with another scheme gives undefined. */
export function resolveAt(reference: string, base: WebUrl, line: number | undefined): WebUrl | undefined {
  try {
    return resolveUrl(reference, base);
  } catch (error) {
    throw new ListError(messageOf(error), line);
  }
}

/** Segments are counted before they are made, since a few bytes of a manifest can declare any number of them. */
export function checkRoom(declared: bigint, room: number): void {
  if (declared > room) {
    throw new ListError(
      `it declares ${declared} objects, and lists.max-objects leaves room for ${room}`,
      undefined,
      "ereject",
    );
  }
}

/** What servers send in place of a list, most often with status 200. */
export function refuseImpostor(start: string, expected: string): void {
  const text = start.trimStart();
  if (text === "") throw new ListError(`it is empty, where ${expected} was expected`, 1);
  if (/^(?:<\?xml[^>]*>\s*)?<(?:!doctype html|html|head|body)\b/i.test(text)) {
    const line = start.slice(0, start.length - text.length).split(/\r\n?|\n/).length;
    throw new ListError(`it is an HTML page, where ${expected} was expected`, line);
  }
}

/** Lets a manifest give all that can be read of it, before it fails with the first flaw that was met. */
export class Flaws {
  #first: ListError | undefined;

  /** Undefined if the work meets a flaw. A limit is no flaw: it ends the reading at once. */
  despite<T>(work: () => T): T | undefined {
    try {
      return work();
    } catch (error) {
      if (!(error instanceof ListError) || error.code !== "econtent") throw error;
      this.#first ??= error;
      return undefined;
    }
  }

  note(flaw: ListError): void {
    this.#first ??= flaw;
  }

  throwFirst(): void {
    if (this.#first) throw this.#first;
  }
}
