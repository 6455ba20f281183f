import type { z } from "zod";
import { hasEnded } from "../../shared/trigger/trigger.js";
import { isConnected, type Member, type Roster, stuckOn } from "../fleet/roster.js";
import { emptyResult, type Result } from "../store/results.js";
import type { Store } from "../store/store.js";
import type { Trigger } from "../store/trigger.js";
import { NODE_STATES, type ResultAnswer, type ResultsAnswer } from "./answers.js";
import { type NodePage, pageOf } from "./query.js";
import { shownMessage } from "./redaction.js";

function stateOf(trigger: Trigger, result: Result, member: Member | undefined): ResultAnswer["state"] {
  if (result.skipped) return "skipped";
  if (
    trigger.expansion !== "running" &&
    result.position > 0 &&
    result.position >= trigger.lastPosition &&
    !trigger.withdrawn
  )
    return result.fault ? "failed" : "complete";
  if (trigger.withdrawn || trigger.state === "cancelled") return "cancelled";
  // Only retiring a node lets it off an ended trigger, and that holds even if it has come back since.
  if (!member || (hasEnded(trigger.state) && !result.behind)) return "retired";
  if (trigger.state === "pending") return "pending";
  if (stuckOn(member, trigger.tenant)) return "failed";
  return isConnected(member) ? "active" : "pending";
}

function showResult(trigger: Trigger, result: Result, member: Member | undefined): ResultAnswer {
  const state = stateOf(trigger, result, member);
  const error = result.fault ?? (state === "failed" ? member && stuckOn(member, trigger.tenant) : undefined);
  return {
    "node-id": result.node,
    state,
    "objects-count": result.objects,
    "objects-size": result.bytes,
    "lower-bound": result.lower_bound ? true : undefined,
    error: error && shownMessage(error),
  };
}

/** What each node has done for a trigger. */
export async function showResults(
  store: Store,
  roster: Roster,
  trigger: Trigger,
  page: z.output<typeof NodePage>,
): Promise<ResultsAnswer> {
  const results = (await store.read.results.of([trigger.seq])).get(trigger.seq) ?? new Map<string, Result>();
  const expected = hasEnded(trigger.state) ? [] : roster.members.keys();
  const rows = [...new Set([...results.keys(), ...expected])].map((node) =>
    showResult(trigger, results.get(node) ?? emptyResult(trigger.seq, node), roster.members.get(node)),
  );
  const states: ResultsAnswer["states"] = {};
  for (const { state } of rows) states[state] = (states[state] ?? 0) + 1;
  const reached = (row: ResultAnswer) => results.get(row["node-id"])?.position ?? 0;
  const stragglersFirst = (a: ResultAnswer, b: ResultAnswer) =>
    NODE_STATES.indexOf(a.state) - NODE_STATES.indexOf(b.state) || reached(a) - reached(b);
  return { ...pageOf(rows, page, stragglersFirst), states };
}
