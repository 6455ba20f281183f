import type { Forward } from "./forwards.js";
import type { JobHead } from "./jobs.js";
import type { NodeNews } from "./nodes.js";
import type { Trigger } from "./trigger.js";

/** What a transaction announces. Every coordinator of a store hears all of it, in one order, so it must be JSON. */
export interface Events {
  trigger: [after: Trigger, before: Trigger | undefined];
  /** A pending trigger may have become free to start. */
  unblocked: [];
  /** Another coordinator's message is left out if it is long. */
  job: [JobHead, message: string | undefined];
  /** The log has a new name from here on. */
  epoch: [id: string];
  /** There is something new to tell a dCDN. */
  forward: [Forward];
  node: [NodeNews];
  retired: [node: string];
  /** The tenant's documents at these URLs have been stored or dropped. `causes` are, by URL, those of failed fetches. */
  metadata: [tenant: string, urls: string[], causes: Record<string, string>];
  /** A coordinator has started or is reloading, with these digests of its tenants' settings. */
  settings: [coordinator: string, digests: [tenant: string, digest: string][]];
  granted: [lease: string, fetches: number];
  /** One has joined or gone. These are all, the longest-running first. */
  coordinators: [ids: string[]];
}

export type Event = { [Name in keyof Events]: [Name, ...Events[Name]] }[keyof Events];

export type Announce = (...event: Event) => void;
