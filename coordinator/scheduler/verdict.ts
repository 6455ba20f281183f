import { plural } from "../../shared/errors.js";
import type { TriggerError } from "../../shared/trigger/error.js";
import type { Attendance } from "../fleet/roster.js";

export type Verdict =
  | { kind: "running" }
  | { kind: "no-nodes" }
  | { kind: "local-window" }
  /** `behind` are the nodes that have not finished, and are to do so when they can. */
  | { kind: "ended"; behind: string[]; errors: TriggerError[] };

export interface Progress {
  /** Whether more jobs are to come. */
  expanding: boolean;
  hasJobs: boolean;
  finished(node: string): boolean;
  /** Whether it has been without a connected node for longer than it may wait. */
  outOfPatience: boolean;
}

/** Whether an active trigger has ended. */
export function verdictOn(
  { expanding, hasJobs, finished, outOfPatience }: Progress,
  nodes: readonly Attendance[],
): Verdict {
  if (expanding) return { kind: "running" };
  if (!hasJobs) return { kind: "ended", behind: [], errors: [] };
  const unfinished = nodes.filter(({ node }) => !finished(node));
  const behind = unfinished.map(({ node }) => node);

  if (!nodes.some(({ presence }) => presence === "connected") && (behind.length > 0 || nodes.length === 0)) {
    if (!outOfPatience || unfinished.some(({ presence }) => presence === "awaited")) return { kind: "no-nodes" };
    return {
      kind: "ended",
      behind,
      errors: [{ code: "ecdn", cause: "no node was connected for as long as a trigger waits for one" }],
    };
  }
  const awaited = unfinished.filter(({ presence, stuck, parked }) => presence !== "away" && (!stuck || parked));
  if (awaited.length > 0) return { kind: awaited.every(({ parked }) => parked) ? "local-window" : "running" };

  const stuck = unfinished.filter((node) => node.stuck);
  const cause = `${plural(stuck.length, "node")} could not apply it, and will keep trying: ${stuck[0]?.stuck}`;
  return { kind: "ended", behind, errors: stuck.length > 0 ? [{ code: "ecdn", cause }] : [] };
}
