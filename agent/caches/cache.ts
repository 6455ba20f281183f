import type { Delivery } from "../../shared/link/messages.js";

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
}

/** How a cache tells the agent of its contents. Calls must be made in the order in which things happened. */
export interface CacheObserver {
  /** An entry is new, or has replaced the one with the same id. */
  stored(entry: CacheEntry): void;
  /** An entry has gone, for whatever reason. An unknown id is ignored. */
  removed(id: string): void;
  /** Changes may have been missed. The agent forgets what it knew, and calls `list` again. */
  lostTrack(): void;
}

/** The cache could not be reached or changed: the fault is the node's, and not the content's. */
export class CacheUnavailable extends Error {}

export interface Cache {
  /** True if the cache's keys leave out the port, so that `example.com:8080` is stored as `example.com`. */
  readonly ignoresPort?: boolean;

  /** From now on the cache reports every change. */
  start(observer: CacheObserver): Promise<void>;

  /** All that the cache holds. Each batch must be true at the moment it is given. */
  list(): AsyncIterable<CacheEntry[]> | Iterable<CacheEntry[]>;

  /** Resolves once every change made so far has been reported. Not needed by a cache that reports at once. */
  flush?(): Promise<void>;

  /** Called before a purge or invalidation is matched: what is being fetched for these URLs must not be stored. */
  abandonFetches?(affects: (url: string) => boolean): void;

  /** Resolves once the entries are gone and reported as `removed`. An entry that had gone already is no error. */
  purge(entries: readonly CacheEntry[]): Promise<void>;

  /** Resolves once none of the entries can be served without asking the origin. */
  invalidate(entries: readonly CacheEntry[]): Promise<void>;

  /** Resolves to the body bytes once the cache is known to hold the URL. Otherwise rejects, with the cause. */
  preposition(url: string, signal: AbortSignal): Promise<number>;

  /** The tenants and their sources; given at start if known, and whenever the coordinator is reached. */
  configure?(delivery: Delivery): void;

  stop(): Promise<void>;
}
