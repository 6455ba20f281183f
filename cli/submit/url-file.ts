import { createReadStream } from "node:fs";
import { ListError } from "../../coordinator/lists/format.js";
import { readText } from "../../coordinator/lists/text.js";
import { gunzipIfNeeded } from "../../coordinator/upstream/list-source.js";
import { ConfigError } from "../../shared/config/values.js";
import { formatUrl } from "../../shared/match/url.js";
import { decodeStream } from "../../shared/text.js";
import { fileFault } from "../client/files.js";
import { counted, tell } from "../client/output.js";

const BAD_LINES_SHOWN = 20;

/** The URLs in text lists. Bad lines are named on stderr, and then fail the whole. */
export async function readUrlFiles(files: string[]): Promise<string[]> {
  const urls: string[] = [];
  let badLines = 0;
  for (const file of new Set(files)) {
    const name = file === "-" ? "stdin" : file;
    try {
      const bytes = gunzipIfNeeded(file === "-" ? process.stdin : createReadStream(file));
      for await (const entries of readText(decodeStream(bytes), undefined)) {
        for (const entry of entries) {
          if (!(entry instanceof ListError)) urls.push(formatUrl(entry.url));
          else if (++badLines <= BAD_LINES_SHOWN) tell(`${name}: ${entry.message}`);
        }
      }
    } catch (error) {
      throw fileFault(name, error);
    }
  }
  if (badLines > 0) throw new ConfigError(`nothing was sent, because of ${counted(badLines, "bad line")}`);
  return urls;
}
