import { quote } from "../../shared/errors.js";
import { holdOn, type Queued } from "../../shared/policy/execution.js";
import { acrossZones, overlap } from "../../shared/policy/time.js";
import type { TriggerError } from "../../shared/trigger/error.js";
import type { TriggerRequest } from "../../shared/trigger/trigger.js";
import type { Tables } from "../store/tables.js";
import type { Schedule, Trigger } from "../store/trigger.js";

/** The time zones of the nodes that these policies allow, and that may run a tenant's trigger. */
export type Zones = (policies: TriggerRequest["locations"], tenant: string) => string[];

export const UNSCHEDULED: Schedule = { priority: 0, window: {}, prerequisites: [] };

/** The host is not compared, since a coordinator may be reached under several names. */
export function idInUrl(url: string): string | undefined {
  return /\/cit\/v[12]\/triggers\/([\da-f-]{36})\/?(?:\?.*)?$/.exec(url.trim())?.[1];
}

export function queued({ id, state, schedule }: Trigger): Queued {
  return { id, state, ...schedule };
}

/** When a request may run, given the nodes' time zones; or the error, if a prerequisite is none of the tenant's triggers. */
export async function scheduleOf(
  tx: Tables,
  tenant: string,
  { time, execution, locations }: TriggerRequest,
  zones: Zones,
): Promise<Schedule | TriggerError> {
  const prerequisites = new Set<string>();
  for (const url of execution?.prerequisites ?? []) {
    const trigger = await tx.triggers.find(idInUrl(url) ?? "");
    if (trigger?.tenant !== tenant) {
      return {
        code: "eextension",
        cause: `prerequisites: ${quote(url)} is not the URL of a trigger`,
        extension: execution?.extension,
      };
    }
    prerequisites.add(trigger.id);
  }
  return {
    priority: execution?.priority ?? 0,
    prerequisites: [...prerequisites],
    window: overlap(time?.window, time?.local && acrossZones(time.local, zones(locations, tenant))),
    deadline: time?.window.end,
    timeExtension: time?.extension,
  };
}

/** The triggers that decide whether this one may start: its prerequisites, and one with the highest priority. */
export async function surroundings(tables: Tables, { tenant, schedule }: Trigger): Promise<Queued[]> {
  const top = await tables.queue.top(tenant);
  const ahead = top && top.priority > schedule.priority ? await tables.triggers.get([top.trigger]) : [];
  return [...(await tables.triggers.withIds(schedule.prerequisites)), ...ahead].map(queued);
}

/** Those, and the ones that decide whether it may be changed to this. */
export async function widerSurroundings(tx: Tables, trigger: Trigger): Promise<Queued[]> {
  const last = await tx.queue.lastToOpenAbove(trigger.tenant, trigger.schedule.priority, trigger.seq);
  const others = await tx.triggers.get([
    ...(last === undefined ? [] : [last]),
    ...(await tx.queue.dependants(trigger.seq)),
  ]);
  return [...(await surroundings(tx, trigger)), ...others.map(queued)].filter(({ id }) => id !== trigger.id);
}

/** A pending trigger's hold depends on other triggers, so it is worked out when it is asked for. */
export async function withHold(tables: Tables, trigger: Trigger): Promise<Trigger> {
  if (trigger.state !== "pending") return trigger;
  return { ...trigger, hold: holdOn(queued(trigger), await surroundings(tables, trigger), Date.now()) };
}
