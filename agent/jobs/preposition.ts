import { messageOf } from "../../shared/errors.js";
import type { Failure, JobResult, Preposition } from "../../shared/link/messages.js";
import { keyOf, parseUrl } from "../../shared/match/url.js";
import { CacheUnavailable } from "../caches/driver.js";
import type { IndexThread } from "../index/cache-index.js";
import type { Fetcher } from "./fetcher.js";
import type { Remover } from "./removal.js";
import { earlyOutcome } from "./stop.js";

/** Asks the coordinator for up to this many fetches at once, out of the tenant's allowance for the whole fleet. */
export type Lease = (wanted: number, signal: AbortSignal) => Promise<number>;

const TRIGGERS_REMEMBERED = 256;

/** Runs prepositions. */
export class Prepositioner {
  /** The bytes that each recent trigger has put in the cache. */
  readonly #held = new Map<string, number>();

  constructor(
    readonly fetcher: Fetcher,
    readonly thread: IndexThread,
    readonly remover: Remover,
  ) {}

  async run(job: Preposition, lease: Lease, signal: AbortSignal): Promise<JobResult> {
    const stored = await this.thread.call("beginPreposition", job);
    if (stored) return stored;

    // Purges overtake prepositions, and what they have taken out must not be fetched back in afterwards.
    let overtaken: { asOf: number; urls: Promise<string[]> } | undefined;
    const isWanted = async (url: string) => {
      const asOf = this.remover.purgesBegun;
      if (overtaken?.asOf !== asOf) overtaken = { asOf, urls: this.thread.call("overtaken", job) };
      return !(await overtaken.urls).includes(url);
    };

    const result = { objects: 0, bytes: 0, failures: [] as Failure[] };
    const checkRoom = (more: number) => {
      if (
        (this.#held.get(job.trigger) ?? 0) + result.bytes + more <=
        (this.fetcher.cache.capacity ?? Number.POSITIVE_INFINITY)
      )
        return;
      throw new Error("the trigger's objects are more than the cache's max-size holds, so they push each other out");
    };
    const fetchOne = async (url: string) => {
      try {
        if (!job.hosts.includes(keyOf(parseUrl(url)).host)) throw new Error("the host is not the tenant's");
        const bytes = await this.fetcher.fetch(job.tenant, url, () => isWanted(url), signal);
        if (bytes === undefined) return;
        checkRoom(bytes);
        result.objects++;
        result.bytes += bytes;
      } catch (error) {
        const code = error instanceof CacheUnavailable ? "ecdn" : "econtent";
        if (!signal.aborted && (await isWanted(url))) result.failures.push({ url, code, cause: messageOf(error) });
      }
    };

    const urls = job.urls.values();
    const fetchers = Array.from(
      { length: await lease(Math.min(job.urls.length, this.fetcher.limits.concurrency), signal) },
      async () => {
        for (const url of urls) if (!signal.aborted) await fetchOne(url);
      },
    );
    await Promise.all(fetchers);

    const outcome = signal.aborted ? earlyOutcome(signal) : "done";
    if (!outcome) throw signal.reason;
    const finished = await this.thread.call("finish", job.position, { ...result, outcome });
    this.#remember(job.trigger, result.bytes);
    return finished;
  }

  #remember(trigger: string, bytes: number): void {
    const held = (this.#held.get(trigger) ?? 0) + bytes;
    this.#held.delete(trigger);
    this.#held.set(trigger, held);
    const [oldest] = this.#held.keys();
    if (oldest && this.#held.size > TRIGGERS_REMEMBERED) this.#held.delete(oldest);
  }
}
