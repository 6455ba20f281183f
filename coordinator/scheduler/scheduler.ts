import type { Reading } from "../../shared/dialects/dialect.js";
import { DIALECTS, type DialectName } from "../../shared/dialects/table.js";
import type { Log } from "../../shared/log.js";
import type { TriggerError } from "../../shared/trigger/error.js";
import { hasEnded } from "../../shared/trigger/trigger.js";
import type { CoordinatorConfig } from "../config.js";
import type { Fleet, FleetListener } from "../fleet/fleet.js";
import { NO_TOTALS, type NodeReport } from "../fleet/tally.js";
import { inPieces } from "../store/schema.js";
import type { Store, Tables } from "../store/store.js";
import type { Trigger } from "../store/triggers.js";
import type { Tenant, Tenants } from "../tenants.js";
import { objections } from "./admission.js";
import { Chore } from "./chore.js";
import { Cutter, namedTargets } from "./cutter.js";
import { Expansions } from "./expansions.js";
import { sweep } from "./retention.js";
import { Settlement } from "./settlement.js";

const REVIEW_MS = 1000;
const LONGEST_SWEEP_MS = 10_000;

/** Every change of a trigger's state begins here. */
export class Scheduler implements FleetListener {
  readonly #settlement: Settlement;
  readonly #expansions: Expansions;
  readonly #review: Chore;
  readonly #sweep: Chore;

  constructor(
    readonly config: CoordinatorConfig,
    readonly store: Store,
    readonly tenants: Tenants,
    readonly fleet: Fleet,
    readonly log: Log,
  ) {
    this.#settlement = new Settlement(fleet.roster, config.agents["no-node-timeout"]);
    this.#expansions = new Expansions(config, store, tenants, (seq, errors) => this.#expansionEnded(seq, errors), log);
    const onError = (err: unknown) => log.error({ err }, "the store cannot be brought up to date");
    const keep = { triggersMs: config.staleresourcetime, logMs: config.agents["log-retention"] };
    this.#review = new Chore(REVIEW_MS, () => this.#reviewRunning(), onError);
    this.#sweep = new Chore(Math.min(keep.triggersMs / 4, LONGEST_SWEEP_MS), () => sweep(store, keep), onError);
  }

  /** Takes up the expansions that the last run left unfinished. */
  async resume(): Promise<void> {
    const { triggers } = this.store.read;
    for (const trigger of await triggers.get(await triggers.running())) {
      if (trigger.expansion !== "running") continue;
      const { request } = DIALECTS[trigger.dialect].read(await triggers.document(trigger.seq));
      const tenant = this.tenants.named(trigger.tenant);
      if (request && tenant) this.#expansions.start(trigger, new Cutter(request, tenant));
      else await this.#expansionEnded(trigger.seq, [{ code: "ecdn", cause: "its uCDN is no longer configured" }]);
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.#review.close(), this.#sweep.close(), this.#expansions.close()]);
  }

  /** Resolves once the trigger, and its first jobs, are on disk. */
  create(tenant: Tenant, dialect: DialectName, reading: Reading): Promise<Trigger> {
    const { request, document, action, labels } = reading;
    const errors = request ? objections(request, tenant, this.tenants, this.config["cdn-id"]) : reading.errors;
    return this.store.write(async (tx) => {
      const now = Date.now();
      const trigger = await tx.triggers.identify({
        tenant: tenant.name,
        dialect,
        action,
        labels,
        state: errors.length > 0 ? "failed" : "pending",
        errors,
        ctime: now,
        mtime: now,
        totals: NO_TOTALS,
        expansion: "none",
        lastPosition: 0,
        withdrawn: false,
        deleted: false,
      });
      const started =
        request && errors.length === 0 ? await this.#start(tx, trigger, new Cutter(request, tenant)) : trigger;
      return tx.triggers.insert(started, document);
    });
  }

  /** Whether there was such a trigger. One that is running is stopped; one that has ended keeps its jobs in the log. */
  delete(tenant: Tenant, id: string): Promise<boolean> {
    return this.store.write(async (tx) => {
      const trigger = await tx.triggers.find(id);
      if (trigger?.tenant !== tenant.name) return false;
      const stopped = hasEnded(trigger.state)
        ? trigger
        : { ...this.#withdraw(tx, trigger), state: "cancelled" as const };
      await tx.triggers.update(trigger, { ...stopped, deleted: true });
      return true;
    });
  }

  reported(reports: NodeReport[]): Promise<void> {
    const seqs = [...new Set(reports.map(({ job }) => job.trigger))];
    return this.store.write((tx) => this.#settlement.settle(tx, seqs, reports));
  }

  attendanceChanged(): void {
    this.#review.soon();
  }

  async #start(tx: Tables, pending: Trigger, cutter: Cutter): Promise<Trigger> {
    const { action, specs } = cutter.request;
    const hasLists = specs.some((spec) => spec.kind === "objects" && spec.objects.some(({ type }) => type));
    const expands = hasLists || (action === "preposition" && this.#expansions.removalsOf(pending.tenant).length > 0);
    const trigger: Trigger = { ...pending, state: "active", expansion: expands ? "running" : "none" };
    trigger.lastPosition = await cutter.begin(tx, trigger, expands ? [] : namedTargets(cutter.request));
    if (expands) tx.afterCommit(() => this.#expansions.start(trigger, cutter));
    return this.#settlement.begin(tx, trigger);
  }

  #withdraw(tx: Tables, trigger: Trigger): Trigger {
    tx.afterCommit(() => {
      this.#expansions.stop(trigger.seq);
      this.fleet.withdraw(trigger);
    });
    return { ...trigger, withdrawn: true, hold: undefined, expansion: trigger.expansion === "none" ? "none" : "ended" };
  }

  #expansionEnded(seq: number, errors: TriggerError[]): Promise<void> {
    return this.store.write(async (tx) => {
      const [trigger] = await tx.triggers.get([seq]);
      if (trigger?.expansion !== "running") return;
      await tx.triggers.update(trigger, { ...trigger, expansion: "ended", errors: [...trigger.errors, ...errors] });
      await this.#settlement.settle(tx, [seq]);
    });
  }

  async #reviewRunning(): Promise<void> {
    for (const seqs of inPieces(await this.store.read.triggers.running(), 200)) {
      await this.store.write((tx) => this.#settlement.settle(tx, seqs));
    }
  }
}
