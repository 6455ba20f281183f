/** One thing that a cache stores, and can remove by itself: a representation, or a slice of one. */
export interface CacheEntry {
  /** The cache's own name for the entry. Not empty. */
  id: string;
  /** Absolute, in any spelling, with either scheme. */
  url: string;
  /** Body bytes. */
  size: number;
  /** The same text for all slices of one representation of this URL, so that they count as one object. */
  partOf?: string;
  /**
   * `Date.now()` when the origin was asked for it, or last asked to revalidate it. If a purge or invalidation has come
   * since, the agent applies that to the entry as it lands.
   */
  fetchBegan?: number;
}

/** How a cache tells the agent of its contents. Calls must be made in the order in which things happened. */
export interface CacheObserver {
  /** An entry is new, has been revalidated, or has replaced the one with the same id. */
  stored(entry: CacheEntry): void;
  /** An entry has gone by the cache's own doing. An unknown id is ignored. */
  removed(id: string): void;
  /** Changes may have been missed. The agent forgets what it knew, and calls `list` again. */
  lostTrack(): void;
}

/** A normalised URL, or all those of a host whose paths begin with a prefix, in any case. */
export type Area = { host: string; target: string } | { host: string; prefix: string };

/** What the agent needs of a cache. A purge or invalidation that rejects is tried again until it succeeds. */
export interface Cache {
  /** How long after a removal an older fetch can still land; 10 minutes unless given. */
  readonly longestFetchMs?: number;

  /** From now on the cache reports every change. */
  start(observer: CacheObserver): Promise<void> | void;

  /** All that the cache holds. Each batch must be true at the moment it is given. */
  list(): AsyncIterable<CacheEntry[]> | Iterable<CacheEntry[]>;

  /** Resolves once the entries are gone. An entry that had gone already is no error. */
  purge(entries: readonly CacheEntry[]): Promise<void> | void;

  /** Resolves once none of the entries can be served without asking the origin. */
  invalidate(entries: readonly CacheEntry[]): Promise<void> | void;

  /**
   * Resolves to the body bytes once the cache is known to hold the URL. Otherwise it rejects with the cause. An error with
   * `transient: true` is retried, and not before its `retryAfter`, if it has the value of that header.
   */
  preposition(url: string, signal: AbortSignal): Promise<number>;

  /** For a cache that reports late: resolves once every change made so far has been reported. */
  flush?(): Promise<void>;

  /**
   * For a cache that may hold entries which it has not reported: called after each purge or invalidation, with areas
   * that cover all that it matches. Resolves to whether there may have been any, which makes the counts a lower bound.
   */
  removeUnlisted?(areas: readonly Area[]): Promise<boolean>;

  stop?(): Promise<void> | void;
}
