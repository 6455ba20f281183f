import { type Job, NO_TENANT } from "../../shared/link/messages.js";
import { EVERYTHING } from "../../shared/match/selector.js";
import type { Lane } from "../store/schema.js";
import type { Tables } from "../store/tables.js";
import type { Trigger } from "../store/trigger.js";
import { newTrigger } from "./new-trigger.js";

/** Removals that the coordinator starts by itself. No uCDN sees them, and they add to no count. */

type Unplaced = { lane: Lane; job: object };

async function start(
  tx: Tables,
  { tenant, dialect, action }: Pick<Trigger, "tenant" | "dialect" | "action">,
  jobs: AsyncIterable<Unplaced> | Unplaced[],
): Promise<void> {
  const blank = newTrigger({ tenant, dialect, action, labels: [] });
  const trigger = await tx.triggers.identify({ ...blank, state: "active", deleted: true });
  for await (const { lane, job } of jobs) {
    const message = (position: number) => JSON.stringify({ ...job, position, trigger: trigger.id });
    trigger.lastPosition = await tx.jobs.append({ trigger: trigger.seq, tenant, lane, spec: null }, message);
  }
  await tx.triggers.insert(trigger, undefined);
}

/**
 * Runs an ended purge or invalidation again beyond a tier. A shield that has only now applied it went on serving the
 * old copy meanwhile, and edges may have refilled from it.
 */
export function echo(tx: Tables, original: Trigger, aboveTier: number): Promise<void> {
  async function* jobs() {
    for (const { position, lane } of await tx.jobs.of(original.seq)) {
      const job: Job = JSON.parse((await tx.jobs.message(position)) ?? "");
      yield { lane, job: { ...job, aboveTier, localWindow: undefined } };
    }
  }
  return start(tx, original, jobs());
}

/** For hosts that a tenant has lost: what it has put in the caches must not be served as their next owner's. */
export function invalidateHosts(tx: Tables, hosts: string[]): Promise<void> {
  const what = { tenant: NO_TENANT, action: "invalidate" };
  const job = { type: "job", ...what, hosts, locations: [], selectors: [EVERYTHING] };
  return start(tx, { ...what, dialect: "v2" }, [{ lane: "bulk", job }]);
}
