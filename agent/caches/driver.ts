import type { Server } from "node:http";
import type { Delivery } from "../../shared/link/messages.js";
import type { Removing } from "../index/recent.js";
import type { Cache } from "./cache.js";

/**
 * A cache as the agent drives it. Unlike a host program's, it reports the entries that it purges as `removed` itself,
 * since only it can put that in order with a refill.
 */
export interface Driver extends Cache {
  /** True if its keys leave out the port, so that `example.com:8080` is stored as `example.com`. */
  readonly ignoresPort?: boolean;
  /** Where it serves clients, if it listens for itself. */
  readonly url?: string;
  readonly server?: Server;
  /** The most body bytes that it can hold, if that is known. */
  readonly capacity?: number;
  /** What is wrong with its set-up, while something is. */
  readonly fault?: string;
  /** True while `removeUnlisted` has nothing to do, as of the last `flush`. */
  readonly listsAll?: boolean;

  /** For one that cannot give `fetchBegan`: it must itself see to the fetches that are in flight for these URLs. It must take effect before a `flush` that is called after it. */
  guard?(removal: Removing): Promise<void> | void;

  /** The tenants and their metadata; given at start if known, and at each change. */
  configure?(delivery: Delivery): void;
}

/** A preposition has failed in a way that may pass. */
export class TransientFailure extends Error {
  readonly transient = true;

  constructor(
    cause: string,
    readonly retryAfter?: string,
  ) {
    super(cause);
  }
}

/** The cache could not be reached or changed: the fault is the node's, and not the content's. */
export class CacheUnavailable extends TransientFailure {}

export function statusFailure(status: number, retryAfter: unknown): Error {
  const cause = `the answer was HTTP ${status}`;
  const transient = status === 408 || status === 429 || (status >= 500 && status !== 501);
  return transient
    ? new TransientFailure(cause, typeof retryAfter === "string" ? retryAfter : undefined)
    : new Error(cause);
}
