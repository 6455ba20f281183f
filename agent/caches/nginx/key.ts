import { fromWireBytes, withoutPort } from "../../../shared/match/url.js";
import type { CacheEntry } from "../cache.js";
import { type CacheFile, headerOf } from "./cache-file.js";

export const RECOMMENDED_KEY = "$host$request_uri";

const KEY = /^((?:https?:\/\/)?)([\w.-]+|\[[\da-f:.]+\])(:\d+)?(\/[^ ]*)$/is;
const SLICE_RANGE = /bytes=(\d+)-(\d+)$/;
/** What `$scheme$host` and `$scheme$request_method$host` put before the host. The longest come first. */
const GLUED = ["httpsGET", "httpsHEAD", "httpGET", "httpHEAD", "https", "http"];
const TRAITS = ["etag", "content-encoding", "content-language", "content-type", "access-control-allow-origin"];

/**
 * A slice that the origin answered without a range has only its key to tell it from a URL that ends in the same way.
 * Slices are of round sizes, and a URL's own range is the value of a parameter.
 */
function isSlice(file: CacheFile, range: RegExpExecArray): boolean {
  const isRound = (bytes: number) => bytes % 512 === 0 || bytes % 1000 === 0;
  const isParameter = /[?&](?:[^&=]*=)?$/.test(file.key.slice(0, range.index));
  return /^\S+ 206/.test(file.head) || (isRound(Number(range[1])) && isRound(Number(range[2]) + 1) && !isParameter);
}

/** Reads the URL from keys that hold `$host$request_uri`, with or without the scheme before it and `$slice_range` after it. */
export class KeyReader {
  /** Whether a key has been met whose reading depends on the tenants' hosts. */
  dependsOnHosts = false;
  /** Undefined until they are known. */
  #hosts: Set<string> | undefined;

  setHosts(hosts: readonly string[]): void {
    this.#hosts = new Set(hosts.map(withoutPort));
  }

  /** Undefined for a key that names no URL. */
  entryOf(id: string, file: CacheFile): CacheEntry | undefined {
    const range = SLICE_RANGE.exec(file.key);
    const sliced = range && isSlice(file, range);
    const key = sliced ? file.key.slice(0, range.index) : file.key;
    const [, scheme, written, port = "", target] = KEY.exec(key) ?? [];
    const host = written && (scheme ? written : this.#unglued(written));
    if (!host || !target) return undefined;
    // nginx's own variant hash covers the slice's range, so the slices of one variant are told by their headers.
    const partOf = sliced
      ? [key, ...(file.varies ? TRAITS.map((name) => headerOf(file, name)) : [])].join(" ")
      : undefined;
    return { id, url: `http://${host}${port}${fromWireBytes(target)}`, size: file.bodyBytes, partOf };
  }

  /** nginx's default key has the scheme glued to the origin's name, and so never leads to a tenant's host. */
  #unglued(written: string): string | undefined {
    if (!written.startsWith("http") || this.#hosts?.has(written)) return written;
    this.dependsOnHosts = true;
    if (!this.#hosts) return written;
    const readings = GLUED.filter((prefix) => written.startsWith(prefix)).map((prefix) => written.slice(prefix.length));
    return readings.find((host) => this.#hosts?.has(host));
  }
}
