import type { Reading } from "../../shared/dialects/dialect.js";
import type { DialectName } from "../../shared/dialects/table.js";
import type { Log } from "../../shared/log.js";
import { holdOn, whyNotCreate } from "../../shared/policy/execution.js";
import { hasClosed } from "../../shared/policy/time.js";
import { ordering } from "../../shared/trigger/cascaded.js";
import type { TriggerError } from "../../shared/trigger/error.js";
import { hasEnded } from "../../shared/trigger/trigger.js";
import { Cascade } from "../cascade/cascade.js";
import type { DownstreamOf } from "../cascade/settings.js";
import type { CoordinatorConfig } from "../config.js";
import type { Fleet, FleetListener } from "../fleet/fleet.js";
import type { NodeReport } from "../fleet/tally.js";
import { overLimit } from "../limits.js";
import { StoreUnavailable } from "../store/connection.js";
import type { IdempotencyKey } from "../store/idempotency.js";
import { inPieces } from "../store/schema.js";
import type { Store } from "../store/store.js";
import type { Tables } from "../store/tables.js";
import type { Trigger } from "../store/trigger.js";
import type { Tenant } from "../tenant.js";
import type { Tenants } from "../tenants.js";
import { abandoned, amend, type Canceller, type Change, cancelled } from "./amendment.js";
import { Chore } from "./chore.js";
import { Cutter } from "./cutter.js";
import { Denial, noSuchTrigger, outdated } from "./denial.js";
import { Expansions } from "./expansions.js";
import { newTrigger } from "./new-trigger.js";
import { sweep } from "./retention.js";
import { queued, scheduleOf, surroundings, type Zones } from "./schedule.js";
import { Settlement, withdrawn } from "./settlement.js";
import { expired, failed, Starter } from "./starter.js";

const QUEUE_MS = 200;
const REVIEW_MS = 500;
const LONGEST_SWEEP_MS = 10_000;

/** Every change of a trigger's state begins here. The methods throw `Denial`, and resolve once the change is on disk. */
export class Scheduler implements FleetListener {
  readonly #settlement: Settlement;
  readonly #expansions: Expansions;
  readonly #cascade: Cascade;
  readonly #starter: Starter;
  readonly #chores: Record<"queue" | "review" | "sweep" | "takeOver", Chore>;
  #hasStarted = false;
  readonly #zones: Zones = (policies, tenant) => [
    ...this.fleet.roster.timeZones(policies),
    ...this.#cascade.timeZones(tenant),
  ];

  constructor(
    config: CoordinatorConfig,
    readonly store: Store,
    readonly tenants: Tenants,
    readonly fleet: Fleet,
    downstreamOf: DownstreamOf,
    log: Log,
  ) {
    this.#settlement = new Settlement(fleet.roster, config.agents["no-node-timeout"]);
    this.#expansions = new Expansions(
      config,
      store,
      tenants,
      (seq, errors) => store.write((tx) => this.#endExpansion(tx, seq, errors)),
      log,
    );
    this.#cascade = new Cascade({
      cdnId: config["cdn-id"],
      store,
      roster: fleet.roster,
      log,
      downstreamOf,
      awaitsReload: (tenant) => tenants.agreement.differing.has(tenant),
      hostsOf: (tenant) => tenants.named(tenant)?.hosts ?? [],
      settle: (tx, seq) => this.#settlement.settle(tx, [seq]),
    });
    this.#starter = new Starter(config["cdn-id"], tenants, this.#expansions, this.#settlement, this.#cascade);

    const onError = (err: unknown) =>
      err instanceof StoreUnavailable || log.error({ err }, "the store cannot be brought up to date");
    const keep = { triggersMs: config.staleresourcetime, logMs: config.agents["log-retention"] };
    const ifStarted = (work: () => Promise<void>) => async () => (this.#hasStarted ? work() : undefined);
    this.#chores = {
      queue: new Chore(
        QUEUE_MS,
        ifStarted(() => this.#advanceQueues()),
        onError,
      ),
      review: new Chore(
        REVIEW_MS,
        ifStarted(() => this.#reviewRunning()),
        onError,
      ),
      sweep: new Chore(Math.min(keep.triggersMs / 4, LONGEST_SWEEP_MS), () => sweep(store, keep), onError),
      takeOver: new Chore(
        REVIEW_MS,
        ifStarted(() => this.#takeOver()),
        onError,
      ),
    };
    store.on("unblocked", () => this.#chores.queue.soon());
    store.on("coordinators", () => this.#chores.takeOver.soon());
    store.on("trigger", (trigger, before) => {
      if (!trigger.withdrawn || before?.withdrawn) return;
      this.#expansions.stop(trigger.seq);
      fleet.withdraw(trigger);
      if (store.isShared) this.#chores.review.soon();
    });
  }

  /** To be called once the fleet has started, since no trigger can be judged without the roster. */
  async start(): Promise<void> {
    await this.#expansions.unexpanded.follow(this.store);
    await this.#takeOver();
    this.#hasStarted = true;
  }

  async close(): Promise<void> {
    await Promise.all([...Object.values(this.#chores), this.#expansions, this.#cascade].map((part) => part.close()));
  }

  /** With a key that has been used before for the same request, gives the trigger that was created then. */
  async create(
    caller: Tenant,
    dialect: DialectName,
    asSent: Reading,
    key?: IdempotencyKey,
  ): Promise<{ trigger: Trigger; isNew: boolean }> {
    const reading = this.#cascade.review(caller.name, asSent);
    const objections = (one: Tenant) =>
      reading.request ? this.#starter.objections(reading.request, one) : reading.errors;
    const { request } = reading;
    const dependent = request?.private === true || (request?.specs.some(({ kind }) => kind === "ccids") ?? false);
    let tenant = await this.tenants.current(caller, dependent);
    let errors = objections(tenant);
    if (!dependent && errors.some(({ code }) => code === "emeta")) {
      tenant = await this.tenants.current(tenant, true);
      errors = objections(tenant);
    }
    return this.#write(async (tx) => {
      const earlier = key && (await tx.idempotency.find(tenant.name, key.key));
      const [same] = earlier ? await tx.triggers.get([earlier.trigger]) : [];
      if (same && earlier?.digest === key?.digest) return { trigger: same, isNew: false };
      if (same) return new Denial("key-reused", "Idempotency-Key: it has been used for a request with another body");

      const { limits } = this.tenants.config;
      if ((await tx.collections.unfinished(tenant.name)) >= limits["max-unfinished"])
        return new Denial(
          "too-many",
          overLimit("this uCDN would have more unfinished triggers", limits, "max-unfinished"),
        );

      const blank = await tx.triggers.identify(
        newTrigger({ tenant: tenant.name, dialect, action: reading.action, labels: reading.labels }),
      );
      const admitted = errors.length > 0 ? failed(blank, ...errors) : await this.#admit(tx, blank, tenant, reading);
      if (key) await tx.idempotency.add(tenant.name, key, blank.seq);
      return { trigger: await tx.triggers.insert(admitted, reading.document), isNew: true };
    });
  }

  async change(tenant: Tenant, id: string, change: Change): Promise<Trigger> {
    const context = { starter: this.#starter, tenant, zones: this.#zones };
    const [trigger] = await this.#followUp(
      tenant,
      await this.#writeTo(tenant, [id], (tx, one) => amend(tx, context, one, change)),
    );
    if (!trigger) throw noSuchTrigger(id);
    return trigger;
  }

  /** Triggers that have ended stay as they are. If one is missing, none is cancelled. */
  async cancel(tenant: Pick<Tenant, "name">, ids: string[], by?: Canceller): Promise<Trigger[]> {
    const triggers = await this.#writeTo(tenant, ids, (tx, trigger) =>
      tx.triggers.update(trigger, cancelled(trigger, by)),
    );
    return this.#followUp(tenant, triggers);
  }

  /** A trigger that is running is stopped; a purge that has ended keeps its jobs in the log. */
  async delete(tenant: Tenant, id: string, expects: Change["expects"]): Promise<void> {
    await this.#writeTo(tenant, [id], async (tx, trigger) => {
      if (!expects(trigger)) return outdated();
      const stopped: Trigger = hasEnded(trigger.state)
        ? abandoned(trigger)
        : { ...withdrawn(trigger), state: "cancelled" };
      return tx.triggers.update(trigger, { ...ordering(stopped, "delete"), deleted: true });
    });
  }

  reported(reports: NodeReport[]): Promise<void> {
    const seqs = [...new Set(reports.map(({ job }) => job.trigger))];
    return this.store.write((tx) => this.#settlement.settle(tx, seqs, reports));
  }

  attendanceChanged(): void {
    this.#chores.review.soon();
  }

  async #admit(tx: Tables, blank: Trigger, tenant: Tenant, { request, active = false }: Reading): Promise<Trigger> {
    if (!request) return blank;
    const schedule = await scheduleOf(tx, tenant.name, request, this.#zones);
    if ("code" in schedule) return failed(blank, schedule);
    // Those that are due go first, so that they neither hold this one back nor are overtaken by it.
    const more = await this.#starter.advance(tx, tenant.name);
    const trigger = { ...blank, schedule };
    const [queue, now] = [await surroundings(tx, trigger), Date.now()];
    const cause = whyNotCreate(queued(trigger), queue, now, active);
    if (cause)
      return failed(trigger, {
        code: "ereject",
        cause,
        extension: request.execution?.extension ?? request.time?.extension,
      });
    if (hasClosed(schedule.window, now)) return expired(trigger);
    if (more) tx.afterCommit(() => this.#chores.queue.soon());
    return holdOn(queued(trigger), queue, now)
      ? trigger
      : this.#starter.start(tx, trigger, new Cutter(request, tenant));
  }

  /** A denial is passed out as a value, since a throw would undo the other writes of its transaction. */
  async #write<T>(work: (tx: Tables) => Promise<T | Denial>): Promise<T> {
    const outcome = await this.store.write(work);
    if (outcome instanceof Denial) throw outcome;
    return outcome;
  }

  #writeTo(
    tenant: Pick<Tenant, "name">,
    ids: string[],
    work: (tx: Tables, trigger: Trigger) => Promise<Trigger | Denial>,
  ): Promise<Trigger[]> {
    return this.#write(async (tx) => {
      const triggers = (await tx.triggers.withIds([...new Set(ids)])).filter(
        (one) => one.tenant === tenant.name && !one.deleted,
      );
      const missing = ids.find((id) => !triggers.some((trigger) => trigger.id === id));
      if (missing !== undefined) return noSuchTrigger(missing);
      const done: Trigger[] = [];
      for (const trigger of triggers) {
        const outcome = await work(tx, trigger);
        if (outcome instanceof Denial) return outcome;
        done.push(outcome);
      }
      return done;
    });
  }

  /** Lets a change take its effect before it is answered: the nodes may have had nothing to stop, or the trigger may now start. */
  #followUp(tenant: Pick<Tenant, "name">, triggers: Trigger[]): Promise<Trigger[]> {
    const seqs = triggers.map(({ seq }) => seq);
    return this.store.write(async (tx) => {
      await this.#settlement.settle(tx, seqs);
      await this.#starter.advance(tx, tenant.name);
      return tx.triggers.get(seqs);
    });
  }

  async #endExpansion(tx: Tables, seq: number, errors: TriggerError[]): Promise<void> {
    const [trigger] = await tx.triggers.get([seq]);
    if (trigger?.expansion !== "running") return;
    await tx.triggers.update(trigger, { ...trigger, expansion: "ended", errors: [...trigger.errors, ...errors] });
    await this.#settlement.settle(tx, [seq]);
  }

  /** Takes up what a coordinator that has gone, or an earlier run of this one, has left unfinished. */
  async #takeOver(): Promise<void> {
    await this.#cascade.takeOver();
    if (this.#expansions.orphans().length === 0) return;
    await this.tenants.catchUp();
    await this.store.write(async (tx) => {
      for (const before of await tx.triggers.get(this.#expansions.orphans())) {
        if (before.expansion !== "running") continue;
        const cutter = await this.#starter.cutterOf(tx, before);
        if (cutter instanceof Cutter)
          this.#expansions.startAfter(
            tx,
            await tx.triggers.update(before, { ...before, expander: this.store.self }),
            cutter,
          );
        else await this.#endExpansion(tx, before.seq, cutter);
      }
    });
  }

  async #advanceQueues(): Promise<void> {
    for (const { name } of this.tenants.all) {
      if ((await this.store.read.queue.due(name, Date.now(), 1)).length === 0) continue;
      if (await this.store.write((tx) => this.#starter.advance(tx, name))) this.#chores.queue.soon();
    }
  }

  async #reviewRunning(): Promise<void> {
    for (const seqs of inPieces(await this.store.read.triggers.running(), 200)) {
      await this.store.write((tx) => this.#settlement.settle(tx, seqs));
    }
  }
}
