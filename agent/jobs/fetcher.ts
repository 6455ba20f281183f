import { setTimeout as sleep } from "node:timers/promises";
import { backoff } from "../../shared/backoff.js";
import { messageOf } from "../../shared/errors.js";
import { Slots } from "../../shared/slots.js";
import type { Driver } from "../caches/driver.js";
import type { AgentConfig } from "../config.js";
import { Pace } from "./pace.js";

const LONGEST_RETRY_AFTER_MS = 120_000;

/** RFC 9110 §10.2.3 */
export function retryAfterMs(header: unknown, now: number): number {
  const text = String(header).trim();
  return Math.max(0, /^\d+$/.test(text) ? Number(text) * 1000 : Date.parse(text) - now || 0);
}

/** Has the cache fetch objects at a rate that an origin survives. */
export class Fetcher {
  readonly #slots: Slots;
  readonly #pace: Pace | undefined;
  /** By tenant, on the monotonic clock: until when its origin has asked to be left alone. */
  readonly #pauses = new Map<string, number>();

  constructor(
    readonly cache: Driver,
    readonly limits: AgentConfig["preposition"],
  ) {
    this.#slots = new Slots(limits.concurrency);
    this.#pace = limits.bandwidth ? new Pace(limits.bandwidth) : undefined;
  }

  /** Gives the bytes held; or undefined if, when its turn has come, the URL is no longer wanted. */
  async fetch(
    tenant: string,
    url: string,
    wanted: () => Promise<boolean>,
    signal: AbortSignal,
  ): Promise<number | undefined> {
    const pause = () => (this.#pauses.get(tenant) ?? 0) - performance.now();
    for (let failures = 0; ; ) {
      while (pause() > 0) await sleep(pause(), undefined, { signal });
      try {
        const outcome = await this.#slots.run(async () => {
          signal.throwIfAborted();
          if (!(await wanted())) return undefined;
          if (pause() > 0) return "paused";
          const fetch = () => this.cache.preposition(url, signal).catch((error) => this.#failed(tenant, error));
          return this.#pace ? this.#pace.run(fetch, signal) : fetch();
        });
        if (outcome !== "paused") return outcome;
      } catch (error) {
        if (!Object(error).transient || failures >= this.limits.retries) throw error;
        await sleep(backoff(failures++, 250, 10_000), undefined, { signal });
      }
    }
  }

  #failed(tenant: string, error: unknown): never {
    const wait = retryAfterMs(Object(error).retryAfter, Date.now());
    if (wait > LONGEST_RETRY_AFTER_MS)
      throw new Error(`${messageOf(error)}, with a Retry-After of more than two minutes`);
    if (wait > 0) this.#pauses.set(tenant, Math.max(this.#pauses.get(tenant) ?? 0, performance.now() + wait));
    throw error;
  }
}
