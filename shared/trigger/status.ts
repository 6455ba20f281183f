import { plural } from "../errors.js";
import type { Cascaded } from "./cascaded.js";
import { describeError, type TriggerError } from "./error.js";
import type { State } from "./trigger.js";

/** Why a trigger that has not ended is not moving. Other triggers are named by ID. */
export type Hold =
  | { kind: "window"; opensAt: number }
  | { kind: "prerequisite"; trigger: string }
  | { kind: "priority"; behind: string }
  | { kind: "local-window" }
  | { kind: "no-nodes"; since: number };

export interface Totals {
  objects: number;
  bytes: number;
  /** Nodes with at least one object affected. */
  nodes: number;
  /** Nodes that the location policy left out, and nodes that it let in. */
  nodesSkipped: number;
  nodesRun: number;
  /** Nodes that had not finished when the trigger ended, and still have not. */
  nodesBehind: number;
  /** Nodes whose caches may have removed more than they could count. */
  nodesInexact: number;
}

/** How far a trigger has come. Times are in milliseconds since the epoch. */
export interface TriggerStatus {
  state: State;
  ctime: number;
  mtime: number;
  startedAt?: number;
  endedAt?: number;
  /** The share of its jobs so far that the slowest node to have reported has done. */
  progress?: number;
  hold?: Hold;
  /** Present from the start of a dry run, with some of the URLs that it would hit. */
  dryRun?: { sample: string[] };
  /** With the counts of the dCDNs. */
  totals: Totals;
  /** Absent unless it has been passed on. */
  cascaded?: Cascaded;
  errors: TriggerError[];
}

const SOON_MS = 60_000;

/** When it ended; or else when it will at its pace so far, but no sooner than a minute after its last change or its window's start. */
export function estimatedEnd({ mtime, startedAt = mtime, endedAt, progress, hold }: TriggerStatus): number {
  if (endedAt !== undefined) return endedAt;
  const paced = progress ? startedAt + (mtime - startedAt) / progress : 0;
  return Math.max(paced, (hold?.kind === "window" ? hold.opensAt : mtime) + SOON_MS);
}

function describeHold(hold: Hold): string {
  switch (hold.kind) {
    case "window":
      return `waiting for its time window, which starts at ${new Date(hold.opensAt).toISOString()}`;
    case "prerequisite":
      return `waiting for its prerequisite ${hold.trigger} to end`;
    case "priority":
      return `waiting behind ${hold.behind}, which is pending with a higher priority`;
    case "local-window":
      return "waiting for its time window to start on the nodes in other time zones";
    case "no-nodes":
      return "waiting for a node to connect";
  }
}

function outcome({ state, totals, errors, hold, cascaded }: TriggerStatus): string | undefined {
  if (hold) return describeHold(hold);
  if (cascaded?.unfinished)
    return `waiting for ${plural(cascaded.unfinished, "dCDN")} to ${state === "active" ? "finish" : "stop"}`;
  if (state === "cancelling") return "waiting for the nodes to stop";
  if (state === "cancelled") return errors.findLast(({ code }) => code === "ecancelled")?.cause ?? "it was cancelled";
  if (state === "failed" && errors[0]) return describeError(errors[0]);
  if ((state !== "complete" && state !== "processed") || totals.objects > 0 || totals.nodesInexact > 0)
    return undefined;
  if (cascaded?.inexact) return undefined;
  if (!cascaded && totals.nodesSkipped > 0 && totals.nodesRun === 0)
    return "nothing matched: the location policy denies every node";
  return totals.nodesBehind > 0 || cascaded?.behind
    ? "nothing matched so far"
    : "nothing matched: no node holds any of these objects";
}

/** CI/T has no attribute for either, so a transit CDN of ours reads them in `state-reason`. The second comes last. */
export const LOWER_BOUND = "the counts are a lower bound";
export const CATCHING_UP = "still to catch up";

export function stateReason(status: TriggerStatus): string | undefined {
  const { totals, cascaded } = status;
  const those = (nodes: number, dcdns = 0) =>
    [nodes > 0 && plural(nodes, "node"), dcdns > 0 && plural(dcdns, "dCDN")].filter(Boolean).join(" and ");
  const inexact = those(totals.nodesInexact, cascaded?.inexact);
  const behind = those(totals.nodesBehind, cascaded?.behind);
  const uncounted = cascaded?.inexact || status.dryRun ? "gave no full count" : "could not count all that was removed";
  const parts = [
    outcome(status),
    inexact && `${LOWER_BOUND}: ${inexact} ${uncounted}`,
    behind && `${behind} ${CATCHING_UP}`,
  ];
  return parts.filter(Boolean).join("; ") || undefined;
}
