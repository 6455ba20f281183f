import type { Reading } from "../../shared/dialects/dialect.js";
import { DIALECTS } from "../../shared/dialects/table.js";
import { due } from "../../shared/policy/execution.js";
import type { TriggerError } from "../../shared/trigger/error.js";
import type { TriggerRequest } from "../../shared/trigger/trigger.js";
import type { Cascade } from "../cascade/cascade.js";
import type { Tables } from "../store/tables.js";
import type { Trigger } from "../store/trigger.js";
import type { Tenant } from "../tenant.js";
import type { Tenants } from "../tenants.js";
import { hasMetadata, objections } from "./admission.js";
import { Cutter, namedTargets } from "./cutter.js";
import type { Expansions } from "./expansions.js";
import { queued } from "./schedule.js";
import type { Settlement } from "./settlement.js";

const AT_ONCE = 50;

export function failed(trigger: Trigger, ...errors: TriggerError[]): Trigger {
  return { ...trigger, state: "failed", errors: [...trigger.errors, ...errors] };
}

export function expired(trigger: Trigger): Trigger {
  return failed(trigger, {
    code: "ereject",
    cause: "its time window ended before it could start",
    extension: trigger.schedule.timeExtension,
  });
}

/** Takes triggers from pending to active. */
export class Starter {
  constructor(
    readonly cdnId: string,
    readonly tenants: Tenants,
    readonly expansions: Expansions,
    readonly settlement: Settlement,
    readonly cascade: Cascade,
  ) {}

  /** Appends the trigger's first jobs. The caller stores what this gives. */
  async start(tx: Tables, waiting: Trigger, cutter: Cutter): Promise<Trigger> {
    const { action, specs, relayOnly, dryRun } = cutter.request;
    const pending: Trigger = dryRun ? { ...waiting, dryRun: { sample: [] } } : waiting;
    const cascaded = await this.cascade.begin(tx, pending);
    if (relayOnly) return this.settlement.begin(tx, { ...pending, cascaded, state: "active", startedAt: Date.now() });
    const hasLists = specs.some((spec) => spec.kind === "objects" && spec.objects.some(({ type }) => type));
    const metadataFirst = hasMetadata(cutter.request);
    const expands =
      hasLists || metadataFirst || (action === "preposition" && this.expansions.holdsBack(tx, pending.tenant));
    const started = { cascaded, startedAt: Date.now(), startedAfter: await tx.jobs.head() };
    const trigger: Trigger = { ...pending, ...started, state: "active", expansion: expands ? "running" : "none" };
    if (expands) trigger.expander = this.expansions.store.self;
    if (!metadataFirst)
      trigger.lastPosition = await cutter.begin(tx, trigger, expands ? [] : namedTargets(cutter.request));
    if (expands) this.expansions.startAfter(tx, trigger, cutter);
    return this.settlement.begin(tx, trigger);
  }

  /** Starts or expires some of a tenant's pending triggers, if any are due. Gives whether there may be more. */
  async advance(tx: Tables, tenant: string): Promise<boolean> {
    const now = Date.now();
    const triggers = await tx.triggers.get(await tx.queue.due(tenant, now, AT_ONCE));
    const { expire, start } = due(triggers.map(queued), now);
    for (const trigger of triggers) {
      const among = (chosen: typeof start) => chosen.some(({ id }) => id === trigger.id);
      if (among(expire)) await tx.triggers.update(trigger, expired(trigger));
      if (among(start)) await tx.triggers.update(trigger, await this.#startStored(tx, trigger));
    }
    return expire.length + start.length > 0;
  }

  /** A stored trigger's work; or why it can no longer run, since the configuration may have changed while it waited. */
  async cutterOf(tables: Tables, trigger: Trigger): Promise<Cutter | TriggerError[]> {
    const tenant = this.tenants.named(trigger.tenant);
    if (!tenant) return [{ code: "ecdn", cause: "its uCDN is no longer configured" }];
    const { request, errors } = this.read(trigger, await tables.triggers.document(trigger.seq));
    const faults = request ? this.objections(request, tenant) : errors;
    return request && faults.length === 0 ? new Cutter(request, tenant) : faults;
  }

  read({ dialect, tenant }: Trigger, document: unknown): Reading {
    return this.cascade.review(tenant, DIALECTS[dialect].read(document));
  }

  objections(request: TriggerRequest, tenant: Tenant): TriggerError[] {
    return objections(request, tenant, this.tenants, this.cdnId);
  }

  async #startStored(tx: Tables, trigger: Trigger): Promise<Trigger> {
    const cutter = await this.cutterOf(tx, trigger);
    return cutter instanceof Cutter ? this.start(tx, trigger, cutter) : failed(trigger, ...cutter);
  }
}
