import type { Server } from "node:http";
import type { Delivery } from "../../shared/link/messages.js";
import type { Cache, CacheEntry, CacheObserver } from "./cache.js";
import type { Reach, Removing } from "./reach.js";
import type { Change, FolderListing, StoredEntry } from "./stored-entry.js";

/** A `CacheObserver` that also takes the entries of a cache whose keys are not URLs. */
export interface Observer extends Omit<CacheObserver, "stored"> {
  stored(entry: StoredEntry): void;
  /** With `mayStayReady`, no change that was missed can be a late fill, so the node need not wait for the index. */
  lostTrack(options?: { mayStayReady?: boolean }): void;
  /** Reports a text from which `list` can later tell all that has changed after the changes reported so far. */
  checkpoint(text: string): void;
}

/** The index as it was at one of the cache's checkpoints. */
export interface EarlierIndex {
  checkpoint: string;
  /**
   * Takes the entries that the folders no longer have out of the index, and gives the ids that the index lacks. It
   * applies after all the changes that have been reported or listed so far.
   */
  compare(listings: FolderListing[]): Promise<string[]>;
  /** Gives the ids of the entries that the reaches find, unless there are more than `most`. */
  idsIn(reaches: Reach[], most: number): Promise<string[] | undefined>;
}

/** Changes that a driver has as JSON already. They go to the index's thread without being parsed on the way. */
export interface ChangesAsJson {
  json: string;
  length: number;
}

export interface Listing {
  /** True if the batches have all the entries, and false if they have what has changed since the checkpoint. */
  isWhole: boolean;
  batches: AsyncIterable<Change[] | ChangesAsJson> | Iterable<Change[]>;
}

/** How many objects a listing has been through, and an estimate of how many there are. */
export interface Progress {
  done: number;
  total?: number;
}

/** The headers of one of a tenant's `preposition-requests`, by their names in lower case. */
export type RequestHeaders = Record<string, string>;

/** What a preposition has left in the cache. */
export interface Warmed {
  /** The size of the object's body. */
  bytes: number;
  /** Tells the representations of one URL apart, so that two requests which lead to the same one count once. */
  representation: string;
  /**
   * How many representations of this size the cache holds for the URL. It is given where `representation` is only a
   * guess, and no more than this many are then counted.
   */
  ofThisSize?: number;
  /** The `Vary` header of what was stored, without the names that this cache ignores. */
  vary?: string;
  /** True if the index may not have the object under this URL, although the cache holds it. */
  mayBeUnlisted?: boolean;
  /**
   * If this is given, the object is not known to be stored yet, and only `bytes` has a meaning. Calling it gives what
   * the cache holds, if anything. That is far cheaper for many objects at once.
   */
  confirm?(): Promise<Warmed | undefined>;
}

/** What a cache holds for a URL: a body as it is stored, or the `Location` of a redirect. */
export type Copy = { kind: "body" | "redirect"; bytes: Buffer } | { kind: "too-large" } | { kind: "unreadable" };

const REDIRECTS = [301, 302, 303, 307, 308];

/** Gives the copy for a stored response that has no body to offer, if it is a redirect. */
export function redirectIn(status: number, location: unknown): Copy[] {
  return REDIRECTS.includes(status) && location
    ? [{ kind: "redirect", bytes: Buffer.from(String(location), "latin1") }]
    : [];
}

/** Removals with one action, ready to be carried out on one cache. */
export interface PreparedRemoval {
  /** What the uCDN should know of objects that these removals may not reach. */
  readonly notes?: readonly string[];
  /** Gives what one of the removals looks for in the index. It must be used at once after `CacheIndex.whole`. */
  reachOf(removal: Removing): Reach;
  /**
   * For a cache whose entries may have changed unseen. It is given the entries that the index has for the removals before
   * any of them is counted, and reports those that have gone or changed.
   */
  verify?(entries: readonly CacheEntry[]): Promise<void>;
  /** Tells whether `verify` has met entries of which the cache would not say if it holds them. */
  isInexact?(): boolean;
  /** Purges or invalidates entries that the index has found. */
  remove(entries: readonly CacheEntry[]): Promise<void> | void;
  /** Removes what the index may lack. Gives whether the counts are a lower bound. */
  removeUnlisted(): Promise<boolean>;
}

/**
 * The part of the agent that knows one kind of cache. Unlike a host program's `Cache`, a driver itself reports the
 * entries that it purges as `removed`, because only it knows whether a refill came before or after the purge.
 */
export interface Driver
  extends Omit<Cache, "start" | "list" | "flush" | "preposition" | "read" | "indexCheckpoint" | "changesSince"> {
  /** The URL at which the cache serves clients, if the driver has a listener of its own. */
  readonly url?: string;
  readonly server?: Server;
  /** The most body bytes that the cache can hold, if that is known. */
  readonly capacity?: number;
  /** The most body bytes that the cache keeps for long, if it lets itself grow beyond them and evicts later. */
  readonly softCapacity?: number;
  /** What is wrong with the cache's set-up, for as long as something is. A node with a fault is not ready. */
  readonly fault?: string;
  /** What in the cache's set-up costs something, or could not be checked. */
  readonly warnings?: readonly string[];
  /** False if the cache may have had unlisted entries at the last `flush`. */
  readonly listsAll?: boolean;
  /** True if the cache has objects, and does not tell the agent of their tags. */
  readonly hidesTags?: boolean;
  readonly progress?: Progress;

  /** After a power cut, the driver must not trust what it has written without a sync. */
  start(observer: Observer, isAfterPowerCut?: boolean): Promise<void> | void;
  /** Lists what has changed since the earlier index if it can, and otherwise all entries. */
  list(earlier?: EarlierIndex): Promise<Listing>;
  /** `coming` is what `prepare` will be given next, so that a driver with a thread can do both in one trip. */
  flush?(coming?: readonly Removing[]): Promise<void>;
  /** Has a checkpoint reported to the observer, if one can be taken now. Without it, each listing is whole. */
  reportCheckpoint?(): Promise<void>;
  /** It goes past a cached error or redirect, and leaves none behind. With `mayDefer` it may give `confirm`. */
  preposition(url: string, signal: AbortSignal, headers: RequestHeaders, mayDefer?: boolean): Promise<Warmed>;
  /**
   * Gives the copies of a URL, fresh or stale, without asking the origin or filling the cache. `entries` are those that
   * the index has for it. A body of more than `largest` bytes is not read.
   */
  read?(url: string, entries: readonly CacheEntry[], largest: number): AsyncIterable<Copy>;

  /**
   * Puts a removal into the terms of the cache's keys. Only a cache whose keys are not URLs needs this. It throws if
   * the set-up has a fault that would make the removal miss objects.
   */
  reachOf?(removal: Pick<Removing, "selectors" | "hosts">): Reach;
  /**
   * For a cache that has to be asked before a removal searches the index. It removes nothing, and what it gives takes the
   * place of `reachOf`, `purge`, `invalidate` and `removeUnlisted` for these removals.
   */
  prepare?(action: Removing["action"], removals: readonly Removing[]): Promise<PreparedRemoval>;
  /** Makes all that the cache holds stale, including the fetches in flight, if it can do so in one step. */
  invalidateEverything?(): Promise<void>;
  /** Gives the tenant whose objects a scope holds, if any. Only a cache whose keys are not URLs needs this. */
  tenantOf?(scope: string): string | undefined;
  /** Tells whether, as of the last `flush`, the cache may serve copies on these hosts that no removal reaches. */
  isUncheckedOn?(hosts: readonly string[]): boolean;

  /**
   * Keeps the late fills of a removal from being served as fresh (promise 2 of docs/guarantees.md). The agent can find
   * late fills only by `fetchBegan`, so a driver that cannot give that must itself deal with the fetches that are in
   * flight for the removal's URLs.
   *
   * The guard must take effect before any `flush` that is called after it, even if the caller has not awaited it. Each
   * fill is then either reported in time for the removal's search, or caught by the guard.
   */
  guard?(removal: Removing): Promise<void> | void;

  /** Gives the driver the tenants and their metadata. It is called at start if they are known, and at each change. */
  configure?(delivery: Delivery): void;
}

/** A preposition's fetch has failed in a way that may pass, so it is worth trying again. */
export class TransientFailure extends Error {
  readonly transient = true;

  constructor(
    cause: string,
    readonly retryAfter?: string,
  ) {
    super(cause);
  }
}

/** The cache could not be reached or changed. The cause lies with the node, and not with the content. */
export class CacheUnavailable extends TransientFailure {}

/** Makes the error for a preposition that was answered with this status. It is transient if a retry may help. */
export function statusFailure(status: number, retryAfter: unknown): Error {
  const cause = `the answer was HTTP ${status}`;
  const transient = status === 408 || status === 429 || (status >= 500 && status !== 501);
  return transient
    ? new TransientFailure(cause, typeof retryAfter === "string" ? retryAfter : undefined)
    : new Error(cause);
}
