import { plural } from "../errors.js";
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
  totals: Totals;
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

function outcome({ state, totals, errors, hold }: TriggerStatus): string | undefined {
  if (hold) return describeHold(hold);
  if (state === "cancelling") return "waiting for the nodes to stop";
  if (state === "cancelled") return "the uCDN cancelled it";
  if (state === "failed" && errors[0]) return describeError(errors[0]);
  if ((state !== "complete" && state !== "processed") || totals.objects > 0 || totals.nodesInexact > 0)
    return undefined;
  if (totals.nodesSkipped > 0 && totals.nodesRun === 0) return "nothing matched: the location policy denies every node";
  return totals.nodesBehind > 0 ? "nothing matched so far" : "nothing matched: no node holds any of these objects";
}

export function stateReason(status: TriggerStatus): string | undefined {
  const { nodesBehind, nodesInexact } = status.totals;
  const inexact =
    nodesInexact > 0
      ? `the counts are a lower bound: ${plural(nodesInexact, "node")} could not count all that was removed`
      : undefined;
  const behind = nodesBehind > 0 ? `${plural(nodesBehind, "node")} still to catch up` : undefined;
  return [outcome(status), inexact, behind].filter(Boolean).join("; ") || undefined;
}
