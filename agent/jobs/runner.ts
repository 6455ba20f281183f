import { setTimeout as sleep } from "node:timers/promises";
import { backoff } from "../../shared/backoff.js";
import { messageOf } from "../../shared/errors.js";
import type { Job, JobResult, Removal, Status, Welcome } from "../../shared/link/messages.js";
import type { Log } from "../../shared/log.js";
import { allows } from "../../shared/policy/location.js";
import { hasOpened, inZone } from "../../shared/policy/time.js";
import type { Driver } from "../caches/driver.js";
import type { AgentConfig } from "../config.js";
import { isDamage } from "../database.js";
import type { CacheIndex } from "../index/cache-index.js";
import { WENT_DOWN } from "../index/facts.js";
import type { CopyReader } from "./copies.js";
import type { DiskSync } from "./disk-sync.js";
import { count } from "./dry-run.js";
import { Fetcher } from "./fetcher.js";
import { type Lease, Prepositioner } from "./preposition.js";
import { type AskFurther, Remover } from "./removal.js";
import type { AskRemovals } from "./repeats.js";
import { Stop } from "./stop.js";
import { within } from "./window.js";

const SKIPPED: JobResult = { outcome: "skipped", objects: 0, bytes: 0, failures: [] };

/** After this many failures in a row, the coordinator is told that a job is stuck. The agent goes on trying it. */
const STUCK_AFTER = 4;

/** The circumstances in which a job arrived, and its ways of talking to the coordinator. */
export interface Arrival {
  /** True if the job arrived while the node was catching up, so that it may have been issued in the node's absence. */
  missed: boolean;
  /** The runner calls this if it parks the job until its local time window opens. */
  onParked(): void;
  /** The runner calls this each time an attempt at the job fails. */
  onFailure?(): void;
  lease: Lease;
  askFurther: AskFurther;
}

/** The jobs of one trigger, or a recovery. `tail` resolves when the last of them has ended. */
interface Queue {
  tail: Promise<unknown>;
  stop: Stop;
  /** True if the jobs are those of a preposition. */
  fetches?: boolean;
}

/**
 * Runs the jobs of one trigger in order, and those of different triggers side by side. All of them wait for a recovery
 * that is under way, which is a reset or the repeating of removals after a power cut. The coordinator decides how many jobs the node has at a time.
 */
export class JobRunner {
  /** Why the node is being reset, for as long as it is. */
  resetting: string | undefined;
  /** True from the welcome after a power cut until the removals that it may have undone have been repeated. */
  isRepeating = false;
  readonly timeZone: string;
  readonly #remover: Remover;
  readonly #prepositioner: Prepositioner;
  readonly #queues = new Map<string, Queue>();
  readonly #stuck = new Map<Job, string>();
  #recovery: Queue = { tail: Promise.resolve(), stop: new Stop() };
  #recoveryFault: string | undefined;

  constructor(
    cache: Driver,
    readonly index: CacheIndex,
    copies: CopyReader,
    readonly disk: DiskSync,
    readonly config: AgentConfig,
    readonly log: Log,
    readonly onChange: () => void,
  ) {
    this.timeZone = config.location["time-zone"] ?? new Intl.DateTimeFormat().resolvedOptions().timeZone;
    this.#remover = new Remover(cache, index, copies, () => disk.changed());
    this.#prepositioner = new Prepositioner(new Fetcher(cache, config.preposition), index, this.#remover);
  }

  get isRecovering(): boolean {
    return this.resetting !== undefined || this.isRepeating;
  }

  /**
   * Gives the tenants whose jobs keep failing, each with the cause. A recovery that keeps failing holds up all tenants.
   */
  stuck(tenants: readonly string[]): Status["stuck"] {
    const fault = this.#recoveryFault;
    if (fault) return tenants.map((tenant) => ({ tenant, cause: fault }));
    const causes = new Map([...this.#stuck].map(([job, cause]) => [job.tenant, cause]));
    return [...causes].map(([tenant, cause]) => ({ tenant, cause }));
  }

  /**
   * Takes up a new link, and starts a reset if one is due. The jobs of the last link are stopped, because the
   * coordinator sends them again if they are still wanted.
   */
  async adopt(welcome: Welcome): Promise<void> {
    await this.stop();
    this.disk.hold(this.disk.synced);
    const { reset, synced, mustRepeat = false } = await this.index.thread.call("adopt", welcome);
    this.disk.hold(synced);
    this.resetting = reset;
    this.isRepeating = mustRepeat;
    const stop = new Stop();
    this.#recovery = { stop, tail: Promise.resolve() };
    if (reset) this.#recover(() => this.#reset(reset, welcome, stop.signal));
  }

  /**
   * Repeats the removals that a power cut may have undone, if there has been one. Call it once the node has caught up,
   * so that the jobs which it owed have counted their objects.
   */
  repeatIfDue(welcome: Welcome, ask: AskRemovals): void {
    const { signal } = this.#recovery.stop;
    if (this.isRepeating) this.#recover(() => this.#repeat(welcome, ask, signal));
  }

  /**
   * Runs a job after the earlier jobs of its trigger. It resolves to undefined if the job is stopped without a result.
   */
  run(job: Job, arrival: Arrival): Promise<JobResult | undefined> {
    const isNext = this.#queues.has(job.trigger) && !arrival.missed && !this.isRecovering && !job.localWindow;
    if (isNext && job.action !== "preposition" && this.#isForThisNode(job)) this.#remover.prepareAhead(job);
    const queue = this.#queues.get(job.trigger) ?? { tail: this.#recovery.tail, stop: new Stop() };
    const result: Promise<JobResult | undefined> = queue.tail.then(async () => {
      try {
        return await this.#runIfAllowed(job, queue.stop, arrival);
      } finally {
        if (queue.tail === result) this.#queues.delete(job.trigger);
      }
    });
    queue.tail = result;
    queue.fetches = job.action === "preposition";
    this.#queues.set(job.trigger, queue);
    return result;
  }

  cancel(trigger: string): void {
    this.#queues.get(trigger)?.stop.abort("cancelled");
  }

  /** Stops the prepositions, because their leases end with the link. Removals go on. */
  stopFetching(): void {
    for (const { fetches, stop } of this.#queues.values()) if (fetches) stop.abort();
  }

  async stop(): Promise<void> {
    const queues = [this.#recovery, ...this.#queues.values()];
    this.#queues.clear();
    for (const { stop } of queues) stop.abort();
    await Promise.all(queues.map(({ tail }) => tail));
  }

  #isForThisNode({ aboveTier, locations }: Job): boolean {
    const { tier, location } = this.config;
    return (aboveTier === undefined || tier > aboveTier) && locations.every((policy) => allows(policy, location));
  }

  /** Skips a job that is not for this node's tier or location, and runs any other within its local time window. */
  #runIfAllowed(job: Job, stop: Stop, arrival: Arrival): Promise<JobResult | undefined> | JobResult {
    const { missed, onParked } = arrival;
    if (!this.#isForThisNode(job)) return SKIPPED;
    if (!job.localWindow) return this.#runToEnd(job, arrival, stop);
    const { start, end } = inZone(job.localWindow, this.timeZone);
    // A removal that the node has missed may have been reported as complete, so it runs even after its window.
    const window = missed && job.action !== "preposition" ? { start } : { start, end };
    return within(window, stop.signal, { onParked, onEnd: () => stop.abort("expired") }, () =>
      this.#runToEnd(job, arrival, stop),
    );
  }

  async #runToEnd(
    job: Job,
    { missed, lease, askFurther, onFailure }: Arrival,
    stop: Stop,
  ): Promise<JobResult | undefined> {
    const about = { trigger: job.trigger, position: job.position, action: job.action };
    const result = await this.#retryUntilDone(about, stop, {
      attempt: () => {
        if (job.action === "preposition") return this.#prepositioner.run(job, lease, stop);
        if (!job.dryRun) return this.#remover.run(job, missed, askFurther, stop);
        return count(job, job.dryRun, this.index, stop.signal);
      },
      onFailure,
      onStuck: (cause) => (cause ? this.#stuck.set(job, cause) : this.#stuck.delete(job)),
    });
    const { outcome } = stop;
    if (result || !outcome) return result;
    return this.index.thread.call("endEarly", job, outcome).catch(() => ({ ...SKIPPED, outcome }));
  }

  /** Tries `work` until it succeeds, and then records that the node has recovered. */
  #recover(work: () => Promise<void>): void {
    const recovered = this.#retryUntilDone({}, this.#recovery.stop, {
      attempt: async () => {
        await work().finally(() => this.disk.changed());
        // A disk that cannot be synced gives a warning, and must not keep the node unready.
        await this.disk.now().catch(() => {});
        await this.index.thread.call("recovered");
        this.resetting = undefined;
        this.isRepeating = false;
      },
      onStuck: (cause) => {
        this.#recoveryFault = cause;
      },
    });
    this.#recovery.tail = recovered.then(() => this.onChange());
  }

  #reset(reason: string, { delivery }: Welcome, signal: AbortSignal): Promise<void> {
    this.log.warn({ reason }, "invalidating everything in the cache");
    return this.#remover.invalidateEverything(
      delivery.tenants.flatMap(({ hosts }) => hosts),
      signal,
    );
  }

  async #repeat(welcome: Welcome, ask: AskRemovals, signal: AbortSignal): Promise<void> {
    const isDue = (job: Removal) =>
      this.#isForThisNode(job) && hasOpened(inZone(job.localWindow ?? {}, this.timeZone), Date.now());
    // A coordinator of release 0.1.0 gives no `settled` in its welcome, and cannot send removals again.
    for (let after = welcome.settled === undefined ? undefined : this.disk.synced; after !== undefined; ) {
      const { jobs, through } = await ask(after, signal);
      if (through === after) return;
      this.log.warn({ jobs: jobs.length }, "repeating the removals that a power cut may have undone");
      await this.#remover.repeat(jobs.filter(isDue), signal);
      after = through;
    }
    await this.index.thread.call("mustReset", WENT_DOWN);
    this.disk.hold(undefined);
    this.resetting = WENT_DOWN;
    this.onChange();
    await this.#reset(WENT_DOWN, welcome, signal);
  }

  /**
   * Repeats `attempt` until it succeeds or is stopped. While it keeps failing, `onStuck` is called with the cause, and
   * afterwards once without.
   */
  async #retryUntilDone<T>(
    about: object,
    stop: Stop,
    { attempt, onFailure, onStuck }: { attempt(): Promise<T>; onFailure?(): void; onStuck(cause?: string): void },
  ): Promise<T | undefined> {
    let failures = 0;
    try {
      while (!stop.aborted) {
        try {
          return await attempt();
        } catch (error) {
          if (stop.aborted) break;
          this.log.error({ ...about, cause: messageOf(error) }, "the cache could not be changed; trying again");
          onFailure?.();
          if (isDamage(error)) this.index.lostTrack();
          if (++failures >= STUCK_AFTER) {
            onStuck(messageOf(error));
            this.onChange();
          }
          await sleep(backoff(failures, 100, 5000), undefined, { signal: stop.signal }).catch(() => {});
        }
      }
      return undefined;
    } finally {
      if (failures >= STUCK_AFTER) {
        onStuck();
        this.onChange();
      }
    }
  }
}
