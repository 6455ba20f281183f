import { messageOf } from "../../shared/errors.js";
import type { Failure, JobResult, Preposition } from "../../shared/link/messages.js";
import { keyOf, parseUrl } from "../../shared/match/url.js";
import { Slots } from "../../shared/slots.js";
import { type Cache, CacheUnavailable } from "../caches/cache.js";
import type { IndexThread } from "../index/cache-index.js";
import type { Remover } from "./removal.js";
import { earlyOutcome } from "./stop.js";

const FETCHES_PER_TENANT = 8;

/** Runs prepositions. */
export class Prepositioner {
  readonly #slots = new Map<string, Slots>();

  constructor(
    readonly cache: Cache,
    readonly thread: IndexThread,
    readonly remover: Remover,
  ) {}

  async run(job: Preposition, signal: AbortSignal): Promise<JobResult> {
    const stored = await this.thread.call("beginPreposition", job);
    if (stored) return stored;

    // Purges overtake prepositions, and what they have taken out must not be fetched back in afterwards.
    let overtaken: { asOf: number; urls: Promise<string[]> } | undefined;
    const isOvertaken = async (url: string) => {
      const asOf = this.remover.purgesBegun;
      if (overtaken?.asOf !== asOf) overtaken = { asOf, urls: this.thread.call("overtaken", job) };
      return (await overtaken.urls).includes(url);
    };

    const result = { objects: 0, bytes: 0, failures: [] as Failure[] };
    const slots = this.#slots.get(job.tenant) ?? new Slots(FETCHES_PER_TENANT);
    this.#slots.set(job.tenant, slots);
    const fetchOne = async (url: string) => {
      if (signal.aborted || (await isOvertaken(url))) return;
      try {
        if (!job.hosts.includes(keyOf(parseUrl(url)).host)) throw new Error("the host is not the tenant's");
        const bytes = await this.cache.preposition(url, signal);
        result.objects++;
        result.bytes += bytes;
      } catch (error) {
        const code = error instanceof CacheUnavailable ? "ecdn" : "econtent";
        if (!signal.aborted && !(await isOvertaken(url))) result.failures.push({ url, code, cause: messageOf(error) });
      }
    };

    // Each of these takes a slot for one URL at a time, so that a tenant's triggers share its slots evenly.
    const urls = job.urls.values();
    const fetchers = Array.from({ length: FETCHES_PER_TENANT }, async () => {
      for (const url of urls) await slots.run(() => fetchOne(url));
    });
    await Promise.all(fetchers);

    const outcome = signal.aborted ? earlyOutcome(signal) : "done";
    if (!outcome) throw signal.reason;
    return this.thread.call("finish", job.position, { ...result, outcome });
  }
}
