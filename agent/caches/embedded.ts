import type { Cache, CacheEntry, CacheObserver } from "./cache.js";
import type { Driver } from "./driver.js";

const LONGEST_FETCH_MS = 10 * 60_000;

const PATIENCE_MS = 30_000;

/** A call that hung would hold up every later purge, while the node stayed ready. */
async function inTime<T>(method: string, call: Promise<T> | T): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(
      () => reject(new Error(`the cache's ${method}() has not answered in ${PATIENCE_MS / 1000} s`)),
      PATIENCE_MS,
    );
  });
  return Promise.race([call, late]).finally(() => clearTimeout(timer));
}

function checked({ id, url, size, partOf, fetchBegan }: CacheEntry): CacheEntry {
  if (typeof id !== "string" || id === "") throw new TypeError("a cache entry's id must be a string that is not empty");
  if (!/^https?:\/\//i.test(url))
    throw new TypeError(`the url of the cache entry ${id} must start with http:// or https://`);
  if (!Number.isSafeInteger(size) || size < 0)
    throw new TypeError(`the size of the cache entry ${id} must be a whole number of bytes`);
  return { id, url, size, partOf, fetchBegan };
}

/** A host program's own cache. */
export function embedded(cache: Cache): Driver {
  let observer: CacheObserver | undefined;
  /** For each purge under way, the ids that it has not seen stored again. */
  const purging = new Set<Set<string>>();

  return {
    longestFetchMs: cache.longestFetchMs ?? LONGEST_FETCH_MS,
    start(given) {
      observer = given;
      return cache.start({
        stored(entry) {
          given.stored(checked(entry));
          for (const ids of purging) ids.delete(entry.id);
        },
        removed: (id) => given.removed(id),
        lostTrack: () => given.lostTrack(),
      });
    },
    async *list() {
      for await (const entries of cache.list()) yield entries.map(checked);
    },
    async purge(entries) {
      const ids = new Set(entries.map(({ id }) => id));
      purging.add(ids);
      try {
        await inTime("purge", cache.purge(entries));
        for (const id of ids) observer?.removed(id);
      } finally {
        purging.delete(ids);
      }
    },
    invalidate: (entries) => inTime("invalidate", cache.invalidate(entries)),
    async preposition(url, signal) {
      const bytes = await cache.preposition(url, signal);
      if (!Number.isSafeInteger(bytes) || bytes < 0)
        throw new TypeError("the cache's preposition() did not give a number of bytes");
      return bytes;
    },
    flush: cache.flush && (() => inTime("flush", cache.flush?.())),
    removeUnlisted:
      cache.removeUnlisted && ((areas) => inTime("removeUnlisted", cache.removeUnlisted?.(areas) ?? false)),
    stop: cache.stop?.bind(cache),
  };
}
