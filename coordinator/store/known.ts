import type { Trigger } from "./trigger-record.js";

/** No more running triggers than this are kept. They wait only for the nodes, so there are seldom so many. */
const MOST_RUNNING = 4096;

/**
 * What the tables are known to hold, so that a transaction need not read it. If no other coordinator uses the store, it
 * lasts from one transaction to the next, until one fails. Otherwise each transaction begins with a new one.
 */
export class Known {
  readonly counters = new Map<string, number>();
  /** The number of each tenant's unfinished triggers, without the changes that are still to be flushed. */
  readonly unfinished = new Map<string, number>();
  /** The tenants that have no pending trigger, which is the usual case. */
  readonly emptyQueues = new Set<string>();
  /** New triggers of the quick lane, by `seq`. Each is forgotten at its first change, or when it gets a result. */
  readonly untouched = new Map<number, Trigger>();

  inserted(trigger: Trigger): void {
    if (trigger.isQuick && trigger.state === "active" && this.untouched.size < MOST_RUNNING)
      this.untouched.set(trigger.seq, trigger);
  }
}
