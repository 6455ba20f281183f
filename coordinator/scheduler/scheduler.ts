import { inChunks } from "../../shared/chunks.js";
import type { Reading } from "../../shared/editions/edition.js";
import type { EditionName } from "../../shared/editions/table.js";
import type { Further, Removal } from "../../shared/link/messages.js";
import type { Log } from "../../shared/log.js";
import { PeriodicTask } from "../../shared/periodic-task.js";
import { hasClosed } from "../../shared/policy/time.js";
import { withOrder } from "../../shared/trigger/cascaded.js";
import type { TriggerError } from "../../shared/trigger/error.js";
import { holdOn, whyNotCreate } from "../../shared/trigger/execution-policy.js";
import { hasEnded } from "../../shared/trigger/trigger.js";
import { Cascade } from "../cascade/cascade.js";
import type { DownstreamOf } from "../config/downstream.js";
import { overLimit } from "../config/limits.js";
import type { CoordinatorConfig } from "../config/schema.js";
import { RunningExpansions } from "../expansion/running-expansions.js";
import type { CopyQuestions } from "../fleet/copy-questions.js";
import type { Fleet, FleetListener } from "../fleet/fleet.js";
import { Surveys } from "../fleet/survey.js";
import type { FleetReports } from "../fleet/tally.js";
import { JobBuilder } from "../jobs/job-builder.js";
import type { ListWalk } from "../lists/walk.js";
import { noSuchTrigger, outdated, RequestError } from "../request-error.js";
import { StoreUnavailable } from "../store/connection.js";
import type { IdempotencyKey } from "../store/idempotency.js";
import { newTrigger } from "../store/new-trigger.js";
import type { Store } from "../store/store.js";
import type { Tables } from "../store/tables.js";
import type { Trigger } from "../store/trigger-record.js";
import type { Tenant } from "../tenants/tenant.js";
import type { Tenants } from "../tenants/tenants.js";
import { abandoned, amend, type Canceller, type Change, cancelled } from "./amendment.js";
import { sweep } from "./retention.js";
import { Reviews } from "./reviews.js";
import { possibleBlockers, queued, scheduleOf, type Zones } from "./schedule.js";
import { Settlement, withdrawn } from "./settlement.js";
import { expired, failed, Starter } from "./starter.js";

const QUEUE_MS = 200;
const REVIEW_MS = 500;
const LONGEST_SWEEP_MS = 10_000;

/**
 * Runs the triggers' state machine. Every change of a trigger's state begins here:
 *
 * - A new trigger is `failed` if it cannot be admitted, `pending` if it has a hold, and otherwise `active`.
 * - `Starter` makes a pending trigger `active` when its hold ends. It makes it `failed` if its time window has ended
 *   first, or if the configuration has stopped allowing it.
 * - `Settlement` ends an active trigger as `complete`, `processed` or `failed`.
 * - Cancelling makes a pending trigger `cancelled`. An active one becomes `cancelling`, and `Settlement` makes it
 *   `cancelled` once the nodes and dCDNs have stopped.
 * - Deleting makes any trigger that has not ended `cancelled` at once.
 * - The state of an ended trigger never changes, though its totals grow as nodes catch up.
 *
 * The methods that serve requests throw `RequestError`, and resolve once the change is on disk.
 */
export class Scheduler implements FleetListener {
  readonly #settlement: Settlement;
  readonly #expansions: RunningExpansions;
  readonly #cascade: Cascade;
  readonly #starter: Starter;
  readonly #tasks: Record<"queue" | "review" | "sweep" | "takeOver", PeriodicTask>;
  readonly #reviews = new Reviews((trigger) => this.#settlement.timesOf(trigger));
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
    this.#settlement = new Settlement(fleet.roster, fleet.positions, config.agents["no-node-timeout"]);
    this.#expansions = new RunningExpansions(
      config,
      store,
      tenants,
      new Surveys(store, fleet.roster, config.lists),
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
    const keep = {
      triggersMs: config.staleresourcetime,
      logMs: config.agents["log-retention"],
      manifestsMs: config.lists["remember-for"],
    };
    const ifStarted = (work: () => Promise<void>) => async () => (this.#hasStarted ? work() : undefined);
    this.#tasks = {
      queue: new PeriodicTask(
        QUEUE_MS,
        ifStarted(() => this.#advanceQueues()),
        onError,
      ),
      review: new PeriodicTask(
        REVIEW_MS,
        ifStarted(() => this.#reviewRunning()),
        onError,
      ),
      sweep: new PeriodicTask(
        Math.min(keep.triggersMs / 4, LONGEST_SWEEP_MS),
        ifStarted(() => sweep(store, fleet.roster, keep)),
        onError,
      ),
      takeOver: new PeriodicTask(
        REVIEW_MS,
        ifStarted(() => this.#takeOver()),
        onError,
      ),
    };
    store.on("unblocked", () => this.#tasks.queue.soon());
    store.on("coordinators", () => this.#tasks.takeOver.soon());
    store.on("trigger", (trigger, before) => {
      if (!trigger.withdrawn || before?.withdrawn) return;
      this.#expansions.stop(trigger.seq);
      fleet.withdraw(trigger);
      this.#reviews.add([trigger.seq]);
      this.#tasks.review.soon();
    });
  }

  /** Starts the scheduler. The fleet must have started first, since no trigger can be judged without the roster. */
  async start(): Promise<void> {
    await this.store.snapshot(
      async ({ triggers }) => triggers.get(await triggers.running()),
      (running) => {
        this.#expansions.unexpanded.follow(this.store, running);
        this.#reviews.follow(this.store, running);
      },
    );
    await this.#takeOver();
    this.#hasStarted = true;
  }

  async close(): Promise<void> {
    await Promise.all([...Object.values(this.#tasks), this.#expansions, this.#cascade].map((part) => part.close()));
  }

  /**
   * Creates a trigger. One that cannot be admitted is stored too, as `failed`. With `rejects`, only its errors are
   * returned instead. If `key` has been used before for the same request, this returns the trigger that was created then.
   */
  async create(
    caller: Tenant,
    edition: EditionName,
    asSent: Reading,
    { key, rejects }: { key?: IdempotencyKey; rejects?: boolean } = {},
  ): Promise<{ trigger: Trigger; isNew: boolean } | { rejected: TriggerError[] }> {
    const reading = this.#cascade.review(caller.name, asSent);
    const errorsFor = (one: Tenant) =>
      reading.request ? this.#starter.admissionErrors(reading.request, one) : reading.errors;
    const { request } = reading;
    const dependent = request?.private === true || (request?.specs.some(({ kind }) => kind === "ccids") ?? false);
    let tenant = await this.tenants.current(caller, dependent);
    let errors = errorsFor(tenant);
    if (!dependent && errors.some(({ code }) => code === "emeta")) {
      tenant = await this.tenants.current(tenant, true);
      errors = errorsFor(tenant);
    }
    return this.#write(async (tx) => {
      const earlier = key && (await tx.idempotency.find(tenant.name, key.key));
      const [same] = earlier ? await tx.triggers.get([earlier.trigger]) : [];
      if (same && earlier?.digest === key?.digest) return { trigger: same, isNew: false };
      if (same)
        return new RequestError("key-reused", "Idempotency-Key: it has been used for a request with another body");

      const { limits } = this.tenants.config;
      if ((await tx.collections.unfinished(tenant.name)) >= limits["max-unfinished"])
        return new RequestError(
          "too-many",
          overLimit("this uCDN would have more unfinished triggers", limits, "max-unfinished"),
        );

      const blank = await tx.triggers.identify(
        newTrigger({ tenant: tenant.name, edition, action: reading.action, labels: reading.labels }),
      );
      const admitted = errors.length > 0 ? failed(blank, ...errors) : await this.#admit(tx, blank, tenant, reading);
      if (rejects && admitted.state === "failed" && !admitted.startedAt) return { rejected: admitted.errors };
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

  /** Cancels triggers. Those that have ended keep their state. If one of the IDs is unknown, none is cancelled. */
  async cancel(tenant: Pick<Tenant, "name">, ids: string[], by?: Canceller): Promise<Trigger[]> {
    const triggers = await this.#writeTo(tenant, ids, (tx, trigger) =>
      tx.triggers.update(trigger, cancelled(trigger, by)),
    );
    return this.#followUp(tenant, triggers);
  }

  /**
   * Deletes a trigger, and stops it if it has not ended. A removal that has ended keeps its jobs in the job log, so
   * that nodes which are behind still apply it.
   */
  async delete(tenant: Tenant, id: string, expects: Change["expects"]): Promise<void> {
    await this.#writeTo(tenant, [id], async (tx, trigger) => {
      if (!expects(trigger)) return outdated();
      const stopped: Trigger = hasEnded(trigger.state)
        ? abandoned(trigger)
        : { ...withdrawn(trigger), state: "cancelled" };
      return tx.triggers.update(trigger, { ...withOrder(stopped, "delete"), deleted: true });
    });
  }

  reported(reports: FleetReports): Promise<void> {
    // The nodes keep their results until a later heartbeat, and would report them again. A late report adds a job.
    const maySyncLast = reports.late.length === 0;
    return this.store.write((tx) => this.#settlement.reported(tx, reports), { maySyncLast });
  }

  newCopies(job: Removal, node: CopyQuestions): Promise<Further> {
    return this.#expansions.expandLate(job, node);
  }

  walkAtOrigin(tenant: Tenant): ListWalk {
    return this.#expansions.walkAtOrigin(tenant);
  }

  nodesChanged(): void {
    this.#reviews.fleetChanged();
    this.#tasks.review.soon();
  }

  /** Decides whether a new trigger fails, stays pending or starts at once, and returns it in that state. */
  async #admit(tx: Tables, blank: Trigger, tenant: Tenant, { request, active = false }: Reading): Promise<Trigger> {
    if (!request) return blank;
    const schedule = await scheduleOf(tx, tenant.name, request, this.#zones);
    if ("code" in schedule) return failed(blank, schedule);
    // Triggers that are due start first, so that they neither hold this one back nor are overtaken by it.
    const more = await this.#starter.advance(tx, tenant.name);
    const trigger = { ...blank, schedule };
    const [queue, now] = [await possibleBlockers(tx, trigger), Date.now()];
    const cause = whyNotCreate(queued(trigger), queue, now, active);
    if (cause)
      return failed(trigger, {
        code: "ereject",
        cause,
        extension: request.execution?.extension ?? request.time?.extension,
      });
    if (hasClosed(schedule.window, now)) return expired(trigger);
    if (more) tx.afterCommit(() => this.#tasks.queue.soon());
    return holdOn(queued(trigger), queue, now)
      ? trigger
      : this.#starter.start(tx, trigger, new JobBuilder(request, tenant));
  }

  /**
   * Runs a write that may refuse its request. `work` returns the `RequestError`, and it is thrown only afterwards,
   * since a throw inside the transaction would undo the other writes that share it.
   */
  async #write<T>(work: (tx: Tables) => Promise<T | RequestError>): Promise<T> {
    const outcome = await this.store.write(work);
    if (outcome instanceof RequestError) throw outcome;
    return outcome;
  }

  #writeTo(
    tenant: Pick<Tenant, "name">,
    ids: string[],
    work: (tx: Tables, trigger: Trigger) => Promise<Trigger | RequestError>,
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
        if (outcome instanceof RequestError) return outcome;
        done.push(outcome);
      }
      return done;
    });
  }

  /**
   * Lets a change take effect before it is answered, and returns the triggers as they are then. The nodes may have had
   * nothing to stop, or the change may have freed a trigger to start.
   */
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
    await tx.copies.drop([seq]);
    await this.#settlement.settle(tx, [seq]);
  }

  /**
   * Takes up the forwards and expansions that a stopped coordinator, or an earlier run of this one, left unfinished.
   */
  async #takeOver(): Promise<void> {
    await this.#cascade.takeOver();
    if (this.#expansions.orphans().length === 0) return;
    await this.tenants.catchUp();
    await this.store.write(async (tx) => {
      for (const before of await tx.triggers.get(this.#expansions.orphans())) {
        if (before.expansion !== "running") continue;
        const jobBuilder = await this.#starter.jobBuilderOf(tx, before);
        if (jobBuilder instanceof JobBuilder)
          this.#expansions.startAfter(
            tx,
            await tx.triggers.update(before, { ...before, expander: this.store.self }),
            jobBuilder,
          );
        else await this.#endExpansion(tx, before.seq, jobBuilder);
      }
    });
  }

  async #advanceQueues(): Promise<void> {
    for (const { name } of this.tenants.all) {
      if ((await this.store.read.queue.due(name, Date.now(), 1)).length === 0) continue;
      if (await this.store.write((tx) => this.#starter.advance(tx, name))) this.#tasks.queue.soon();
    }
  }

  /** Judges the running triggers that a timeout or a change in the fleet may have ended without any report. */
  async #reviewRunning(): Promise<void> {
    const due = this.#reviews.take(Date.now());
    try {
      for (const seqs of inChunks(due, 200)) await this.store.write((tx) => this.#settlement.settle(tx, seqs));
    } catch (error) {
      this.#reviews.add(due);
      throw error;
    }
  }
}
