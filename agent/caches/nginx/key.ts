import { fromWireBytes } from "../../../shared/match/url.js";
import type { CacheEntry } from "../cache.js";
import type { CacheFile } from "./cache-file.js";

export const RECOMMENDED_KEY = "$host$request_uri";

const KEY = /^(?:https?:\/\/)?([\w.-]+|\[[\da-f:.]+\])(:\d+)?(\/.*)$/is;
const SLICE_RANGE = /(?<before>.)bytes=\d+-\d+$/s;

function header(head: string, name: string): string {
  const at = head.toLowerCase().indexOf(`\n${name}:`);
  return at < 0
    ? ""
    : (head
        .slice(at + name.length + 2)
        .split("\n", 1)[0]
        ?.trim() ?? "");
}

/** nginx's own variant hash covers the slice's range, so the slices of one variant are told by their headers. */
function representation(key: string, { head, varies }: CacheFile): string {
  const scheme = /^https?:/.exec(key)?.[0] ?? "";
  const traits = varies ? ["etag", "content-encoding", "content-language", "content-type"] : [];
  return [scheme, key.slice(key.indexOf("/", scheme.length + 2)), ...traits.map((name) => header(head, name))].join(
    " ",
  );
}

/** Reads `$host$request_uri`, with or without `$scheme://` before it and `$slice_range` after it. */
export function entryOf(id: string, file: CacheFile): CacheEntry | undefined {
  const range = SLICE_RANGE.exec(file.key);
  // An origin that ignores ranges answers a slice with 200; a URL may also end in "?bytes=0-99" by itself.
  const sliced = range && (/^\S+ 206/.test(file.head) || !"?&=".includes(range.groups?.before ?? ""));
  const key = sliced ? file.key.slice(0, range.index + 1) : file.key;
  const [, host, port = "", target] = KEY.exec(key) ?? [];
  if (!host || !target) return undefined;
  const url = `http://${host}${port}${fromWireBytes(target)}`;
  return { id, url, size: file.bodyBytes, partOf: sliced ? representation(key, file) : undefined };
}
