import { isDeepStrictEqual } from "node:util";
import type { JsonObject } from "../../shared/dialects/dialect.js";
import { whyNotActivate, whyNotChange } from "../../shared/policy/execution.js";
import { ordering } from "../../shared/trigger/cascaded.js";
import { describeError } from "../../shared/trigger/error.js";
import { hasEnded, type State } from "../../shared/trigger/trigger.js";
import { excessOf, overLimit } from "../limits.js";
import type { Tables } from "../store/tables.js";
import type { Trigger } from "../store/trigger.js";
import type { Tenant } from "../tenant.js";
import { Cutter } from "./cutter.js";
import { Denial, outdated } from "./denial.js";
import { queued, scheduleOf, widerSurroundings, type Zones } from "./schedule.js";
import { withdrawn } from "./settlement.js";
import type { Starter } from "./starter.js";

/** A uCDN's request to change a trigger (CI/T §3.2). */
export interface Change {
  attributes: JsonObject;
  state: State | undefined;
  /** Whether the uCDN has seen this version of the trigger, or has not made that a condition. */
  expects(trigger: Trigger): boolean;
}

export type Canceller = "uCDN" | "operator";

const FIXED = ["action", "cdn-path"];
const KNOWN = ["specs", "extensions", "labels", ...FIXED];

/** An ended trigger that the uCDN no longer wants. Nodes that were away are spared a preposition, but never a purge. */
export function abandoned(trigger: Trigger): Trigger {
  return trigger.action === "preposition" && trigger.totals.nodesBehind > 0 && !trigger.withdrawn
    ? withdrawn(trigger)
    : trigger;
}

/** The trigger with its work stopped. One that was running stays `cancelling` until the nodes and dCDNs have stopped too. */
export function cancelled(trigger: Trigger, by: Canceller = "uCDN"): Trigger {
  if (trigger.state === "processed") return ordering(abandoned(trigger), "cancel");
  if (trigger.state !== "pending" && trigger.state !== "active") return trigger;
  const errors = [...trigger.errors, { code: "ecancelled" as const, cause: `the ${by} cancelled it` }];
  return { ...withdrawn(trigger), errors, state: trigger.state === "pending" ? "cancelled" : "cancelling" };
}

function stateConflict({ state }: Trigger, wanted: State | undefined, changed: string[]): string | undefined {
  if (changed.length > 0 && state !== "pending")
    return `${changed[0]}: the trigger is ${state}, and only a pending one can be changed`;
  if (wanted === undefined || wanted === state) return undefined;
  const allowed = wanted === "cancelled" ? !hasEnded(state) : wanted === "active" && state === "pending";
  return allowed ? undefined : `state: a trigger that is ${state} cannot be made ${wanted}`;
}

/** Makes a change whole, or gives the reason for making none of it. */
export async function amend(
  tx: Tables,
  { starter, tenant, zones }: { starter: Starter; tenant: Tenant; zones: Zones },
  before: Trigger,
  { attributes, state, expects }: Change,
): Promise<Trigger | Denial> {
  if (!expects(before)) return outdated();
  const stored = (await tx.triggers.document(before.seq)) ?? {};
  // Unknown attributes are never an error (§4): they are kept while the trigger can be changed, and else ignored.
  const heeded = Object.keys(attributes).filter((name) => before.state === "pending" || KNOWN.includes(name));
  const changed = heeded.filter((name) => !isDeepStrictEqual(attributes[name] ?? [], stored[name] ?? []));
  const conflict = stateConflict(before, state, changed);
  if (conflict) return new Denial("conflict", conflict);
  const fixed = changed.find((name) => FIXED.includes(name));
  if (fixed) return new Denial("unsupported", `${fixed}: it cannot be changed; create another trigger`);
  const activates = state === "active" && before.state === "pending";
  if (changed.length === 0 && !activates)
    return tx.triggers.update(before, state === "cancelled" ? cancelled(before) : before);

  const reading = starter.read(before, { ...stored, ...attributes });
  const { request, document, labels, errors } = reading;
  const { limits } = starter.tenants.config;
  // Unknown attributes add up from change to change.
  const size = JSON.stringify(document).length;
  const hasGrown = size > limits["max-body-size"];
  const excess = hasGrown
    ? overLimit("the trigger would have more bytes", limits, "max-body-size")
    : excessOf(reading, limits);
  if (excess) return new Denial("too-large", excess);
  const faults = request ? starter.objections(request, tenant) : errors;
  if (!request || faults.length > 0) {
    return new Denial(
      faults.some(({ code }) => code === "eperm") ? "forbidden" : "malformed",
      faults.map(describeError).join("; "),
    );
  }
  // Prerequisites that have since been deleted are no fault of a change that leaves the extensions alone.
  const schedule = changed.includes("extensions") ? await scheduleOf(tx, tenant.name, request, zones) : before.schedule;
  if ("code" in schedule) return new Denial("conflict", schedule.cause);

  const after: Trigger = { ...before, labels, schedule, size };
  const [queue, now] = [await widerSurroundings(tx, after), Date.now()];
  const cause =
    whyNotChange(queued(before), queued(after), queue, now) ??
    (activates ? whyNotActivate(queued(after), queue, now) : undefined);
  if (cause) return new Denial("conflict", cause);

  await tx.triggers.replaceDocument(before.seq, document);
  if (activates) return tx.triggers.update(before, await starter.start(tx, after, new Cutter(request, tenant)));
  return tx.triggers.update(before, state === "cancelled" ? cancelled(after) : after);
}
