import { fromWireBytes, parseUrl } from "../../../shared/match/url.js";
import type { CacheEntry } from "../cache.js";
import type { FolderMethods } from "./worker.js";

type Described = ReturnType<FolderMethods["describe"]>;

/** The size of each representation that is fresh on disk under the very spelling that was asked for. */
export function freshSizes(url: string, entries: CacheEntry[], files: Described, now: number): number[] {
  const { path, query } = parseUrl(url);
  const sizes = new Map<string, number>();
  for (const [place, { id, partOf, size }] of entries.entries()) {
    const file = files[place];
    const key = fromWireBytes(file?.key ?? "");
    if (!file || file.validUntil < now || !(partOf ? key.replace(/bytes=\d+-\d+$/, "") : key).endsWith(path + query))
      continue;
    sizes.set(partOf ?? id, (sizes.get(partOf ?? id) ?? 0) + size);
  }
  return [...sizes.values()];
}
