import type { Job } from "../../shared/link/messages.js";
import { NO_TOTALS } from "../fleet/tally.js";
import type { Tables } from "../store/store.js";
import type { Trigger } from "../store/trigger.js";
import { UNSCHEDULED } from "./schedule.js";

/**
 * Runs an ended purge or invalidation again beyond a tier. A shield that has only now applied it went on serving the
 * old copy meanwhile, and edges may have refilled from it. No uCDN sees the repeat, and it adds to no count.
 */
export async function echo(tx: Tables, original: Trigger, aboveTier: number): Promise<void> {
  const now = Date.now();
  const { tenant, dialect, action } = original;
  const work = {
    expansion: "none",
    lastPosition: 0,
    withdrawn: false,
    totals: NO_TOTALS,
    schedule: UNSCHEDULED,
  } as const;
  const trigger = await tx.triggers.identify({
    tenant,
    dialect,
    action,
    labels: [],
    errors: [],
    state: "active",
    deleted: true,
    ctime: now,
    mtime: now,
    ...work,
  });
  for (const { position: from, lane } of await tx.jobs.of(original.seq)) {
    const job: Job = JSON.parse((await tx.jobs.message(from)) ?? "");
    const message = (position: number) =>
      JSON.stringify({ ...job, position, trigger: trigger.id, aboveTier, localWindow: undefined });
    trigger.lastPosition = await tx.jobs.append({ trigger: trigger.seq, tenant, lane, spec: null }, message);
  }
  await tx.triggers.insert(trigger, undefined);
}
