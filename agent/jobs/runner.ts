import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { backoff } from "../../shared/backoff.js";
import { messageOf } from "../../shared/errors.js";
import type { Job, JobResult, Status, Welcome } from "../../shared/link/messages.js";
import type { Log } from "../../shared/log.js";
import { allows } from "../../shared/policy/location.js";
import { inZone } from "../../shared/policy/time.js";
import type { Driver } from "../caches/driver.js";
import type { AgentConfig } from "../config.js";
import { isDamage } from "../database.js";
import type { CacheIndex } from "../index/cache-index.js";
import { count } from "./dry-run.js";
import { Fetcher } from "./fetcher.js";
import { type Lease, Prepositioner } from "./preposition.js";
import { Remover } from "./removal.js";
import { earlyOutcome } from "./stop.js";
import { within } from "./window.js";

const SKIPPED: JobResult = { outcome: "skipped", objects: 0, bytes: 0, failures: [] };

/** Failures in a row after which the coordinator is told. The job is tried until it succeeds. */
const STUCK_AFTER = 4;

/** How a job came. */
export interface Arrival {
  /** Whether the node was away when it was issued. */
  missed: boolean;
  /** Called if it has to wait for its local time window. */
  onWait(): void;
  lease: Lease;
}

interface Queue {
  tail: Promise<unknown>;
  stop: AbortController;
  fetches?: boolean;
}

/**
 * Runs the jobs of one trigger in order, and those of different triggers side by side. The coordinator decides how
 * many it has at a time.
 */
export class JobRunner {
  /** Why everything is being invalidated, while it is. */
  resetting: string | undefined;
  readonly timeZone: string;
  readonly #remover: Remover;
  readonly #prepositioner: Prepositioner;
  readonly #queues = new Map<string, Queue>();
  readonly #stuck = new Map<Job, string>();
  #reset: Queue = { tail: Promise.resolve(), stop: new AbortController() };
  #resetFault: string | undefined;

  constructor(
    cache: Driver,
    readonly index: CacheIndex,
    readonly config: AgentConfig,
    readonly log: Log,
    readonly onChange: () => void,
  ) {
    this.timeZone = config.location["time-zone"] ?? new Intl.DateTimeFormat().resolvedOptions().timeZone;
    this.#remover = new Remover(cache, index);
    this.#prepositioner = new Prepositioner(new Fetcher(cache, config.preposition), index.thread, this.#remover);
  }

  stuck(tenants: readonly string[]): Status["stuck"] {
    const fault = this.#resetFault;
    if (fault) return tenants.map((tenant) => ({ tenant, cause: fault }));
    const causes = new Map([...this.#stuck].map(([job, cause]) => [job.tenant, cause]));
    return [...causes].map(([tenant, cause]) => ({ tenant, cause }));
  }

  /** Takes up a new connection. Jobs of the last one are stopped, since they are sent again if they are still wanted. */
  async adopt(welcome: Welcome): Promise<void> {
    await this.stop();
    const { reset } = await this.index.thread.call("adopt", welcome);
    this.resetting = reset;
    const stop = new AbortController();
    this.#reset = { stop, tail: reset ? this.#invalidateEverything(reset, welcome, stop.signal) : Promise.resolve() };
  }

  /** Resolves to nothing if the runner was stopped first. */
  run(job: Job, arrival: Arrival): Promise<JobResult | undefined> {
    const queue = this.#queues.get(job.trigger) ?? { tail: this.#reset.tail, stop: new AbortController() };
    setMaxListeners(0, queue.stop.signal);
    const result = queue.tail.then(() => this.#runIfAllowed(job, queue.stop, arrival));
    queue.tail = result;
    queue.fetches = job.action === "preposition";
    this.#queues.set(job.trigger, queue);
    return result.finally(() => {
      if (queue.tail === result) this.#queues.delete(job.trigger);
    });
  }

  cancel(trigger: string): void {
    this.#queues.get(trigger)?.stop.abort("cancelled");
  }

  /** The coordinator's leases end with the connection. Purges go on. */
  stopFetching(): void {
    for (const { fetches, stop } of this.#queues.values()) if (fetches) stop.abort();
  }

  async stop(): Promise<void> {
    const queues = [this.#reset, ...this.#queues.values()];
    this.#queues.clear();
    for (const { stop } of queues) stop.abort();
    await Promise.all(queues.map(({ tail }) => tail));
  }

  async #runIfAllowed(job: Job, stop: AbortController, arrival: Arrival): Promise<JobResult | undefined> {
    const { missed, onWait } = arrival;
    if (job.aboveTier !== undefined && this.config.tier <= job.aboveTier) return SKIPPED;
    if (!job.locations.every((policy) => allows(policy, this.config.location))) return SKIPPED;
    if (!job.localWindow) return this.#runToEnd(job, arrival, stop.signal);
    const { start, end } = inZone(job.localWindow, this.timeZone);
    // A purge that the node has missed may have been reported as complete, so it is made up however late.
    const window = missed && job.action !== "preposition" ? { start } : { start, end };
    return within(window, stop.signal, { onWait, onEnd: () => stop.abort("expired") }, () =>
      this.#runToEnd(job, arrival, stop.signal),
    );
  }

  async #runToEnd(job: Job, { missed, lease }: Arrival, signal: AbortSignal): Promise<JobResult | undefined> {
    const about = { trigger: job.trigger, position: job.position, action: job.action };
    const result = await this.#persist(about, signal, {
      attempt: () => {
        if (job.action === "preposition") return this.#prepositioner.run(job, lease, signal);
        if (!job.dryRun) return this.#remover.run(job, missed, signal);
        return count(job, job.dryRun, this.index, this.config.cache.type === "embedded", signal);
      },
      onStuck: (cause) => (cause ? this.#stuck.set(job, cause) : this.#stuck.delete(job)),
    });
    const outcome = earlyOutcome(signal);
    if (result || !outcome) return result;
    return this.index.thread.call("endEarly", job, outcome).catch(() => ({ ...SKIPPED, outcome }));
  }

  async #invalidateEverything(reason: string, { delivery }: Welcome, signal: AbortSignal): Promise<void> {
    this.log.warn({ reason }, "invalidating everything in the cache");
    await this.#persist({}, signal, {
      attempt: async () => {
        await this.#remover.invalidateEverything(
          delivery.tenants.flatMap(({ hosts }) => hosts),
          signal,
        );
        await this.index.thread.call("resetDone");
        this.resetting = undefined;
      },
      onStuck: (cause) => {
        this.#resetFault = cause;
      },
    });
    this.onChange();
  }

  /** Tries until it succeeds or is stopped. `onStuck` gets the cause while it keeps failing, and then nothing. */
  async #persist<T>(
    about: object,
    signal: AbortSignal,
    { attempt, onStuck }: { attempt(): Promise<T>; onStuck(cause?: string): void },
  ): Promise<T | undefined> {
    let failures = 0;
    try {
      while (!signal.aborted) {
        try {
          return await attempt();
        } catch (error) {
          if (signal.aborted) break;
          this.log.error({ ...about, cause: messageOf(error) }, "the cache could not be changed; trying again");
          if (isDamage(error)) this.index.lostTrack();
          if (++failures >= STUCK_AFTER) {
            onStuck(messageOf(error));
            this.onChange();
          }
          await sleep(backoff(failures, 100, 5000), undefined, { signal }).catch(() => {});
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
