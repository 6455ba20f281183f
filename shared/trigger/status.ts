import { plural } from "../errors.js";
import { describeError, type TriggerError } from "./error.js";
import type { State } from "./trigger.js";

/** Why a trigger that has not ended is not moving. */
export type Hold = { kind: "no-nodes"; since: number };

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
}

/** How far a trigger has come. Times are in milliseconds since the epoch. */
export interface TriggerStatus {
  state: State;
  ctime: number;
  mtime: number;
  hold?: Hold;
  totals: Totals;
  errors: TriggerError[];
}

function outcome({ state, totals, errors, hold }: TriggerStatus): string | undefined {
  if (hold) return "waiting for a node to connect";
  if (state === "failed" && errors[0]) return describeError(errors[0]);
  if (state !== "complete" || totals.objects > 0) return undefined;
  if (totals.nodesSkipped > 0 && totals.nodesRun === 0) return "nothing matched: the location policy denies every node";
  return totals.nodesBehind > 0 ? "nothing matched so far" : "nothing matched: no node holds any of these objects";
}

export function stateReason(status: TriggerStatus): string | undefined {
  const { nodesBehind } = status.totals;
  const behind = nodesBehind > 0 ? `${plural(nodesBehind, "node")} still to catch up` : undefined;
  return [outcome(status), behind].filter(Boolean).join("; ") || undefined;
}
