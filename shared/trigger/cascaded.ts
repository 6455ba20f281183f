export interface Counts {
  objects: number;
  bytes: number;
  nodes: number;
}

/** What the dCDNs are to be told, once they have a trigger. */
export type Order = "cancel" | "delete";

/** How a trigger stands at the dCDNs that it is passed on to, all together (CI/T §2.9). */
export interface Cascaded {
  /** Their part of its totals. */
  counts: Counts;
  /** How many have not ended it. */
  unfinished: number;
  /** How many have ended it as `processed`. */
  unconfirmed: number;
  /** How many have ended it with nodes still to catch up. */
  behind: number;
  /** How many have given no exact counts. */
  inexact: number;
  /** Our own nodes have finished it, or are no longer waited for. */
  doneHere?: boolean;
  order?: Order;
}

export const NO_COUNTS: Counts = { objects: 0, bytes: 0, nodes: 0 };

export function plus<T extends Counts>(to: T, { objects, bytes, nodes }: Counts = NO_COUNTS, sign = 1): T {
  return {
    ...to,
    objects: to.objects + sign * objects,
    bytes: to.bytes + sign * bytes,
    nodes: to.nodes + sign * nodes,
  };
}

export function doneHere<T extends { cascaded?: Cascaded }>(trigger: T): T {
  const { cascaded } = trigger;
  return cascaded && !cascaded.doneHere ? { ...trigger, cascaded: { ...cascaded, doneHere: true } } : trigger;
}

/** The trigger with an order for its dCDNs, if it has any. Storing it has the order carried out. */
export function ordering<T extends { cascaded?: Cascaded }>(trigger: T, order: Order): T {
  const { cascaded } = trigger;
  return cascaded && cascaded.order !== order ? { ...trigger, cascaded: { ...cascaded, order } } : trigger;
}
