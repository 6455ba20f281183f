import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../shared/errors.js";
import type { Failure, JobResult, Preposition } from "../../shared/link/messages.js";
import { HostList } from "../../shared/match/hosts.js";
import { keyOf, parseUrl } from "../../shared/match/url.js";
import type { CacheEntry } from "../caches/cache.js";
import { CacheUnavailable, type Warmed } from "../caches/driver.js";
import type { CacheIndex } from "../index/cache-index.js";
import type { Fetcher } from "./fetcher.js";
import { HeldByTriggers } from "./held-by-triggers.js";
import type { Remover } from "./removal.js";
import type { Stop } from "./stop.js";

/**
 * Asks the coordinator for leave to make up to `wanted` fetches at once, out of the tenant's allowance for the whole
 * fleet. It resolves to the number granted, which is 0 if the signal is aborted first.
 */
export type Lease = (wanted: number, signal: AbortSignal) => Promise<number>;

/** What the requests for one URL have left in the cache, and the first error among them. */
interface Fetched {
  url: string;
  held: Warmed[];
  error?: unknown;
}

/** Gives what the cache is known to hold, or else the URL, which has to be fetched again. */
async function confirmed(fetched: Fetched): Promise<Fetched | string> {
  const held = await Promise.all(fetched.held.map((one) => one.confirm?.().catch(() => undefined) ?? one));
  return held.every((one) => one !== undefined) ? { ...fetched, held } : fetched.url;
}

/** Keeps one of the requests that have led to the same representation. */
function distinctAmong(held: Warmed[]): Warmed[] {
  const distinct = new Map<string, Warmed>();
  for (const one of held) {
    const alike = [...distinct.values()].filter(({ bytes }) => bytes === one.bytes).length;
    if (alike === 0 || alike < (one.ofThisSize ?? alike + 1)) distinct.set(one.representation, one);
  }
  return [...distinct.values()];
}

const EVICTED = "some of what was stored has been evicted again, or will be: a node's cache has too little room for it";

/** Says which headers the stored objects vary by although the tenant's requests lack them, if there are any. */
function noteOnVariants({ requests = [] }: Preposition, varied: ReadonlySet<string>): string[] {
  const sent = new Set(["host", "x-forwarded-proto", ...requests.flatMap(Object.keys)]);
  const unsent = [...varied].filter((name) => !sent.has(name)).sort();
  const names = unsent.map((name) => name.replace(/\b[a-z]/g, (letter) => letter.toUpperCase())).join(", ");
  const remedy = "the tenant's preposition-requests can say how its players ask";
  return names ? [`what was stored varies by ${names}, which was not sent, so viewers may miss it: ${remedy}`] : [];
}

/**
 * Runs the jobs of prepositions: it has the cache fetch their URLs, and counts the objects that the cache then holds.
 */
export class Prepositioner {
  readonly #held = new HeldByTriggers();

  constructor(
    readonly fetcher: Fetcher,
    readonly index: CacheIndex,
    readonly remover: Remover,
  ) {}

  async run(job: Preposition, lease: Lease, stop: Stop): Promise<JobResult> {
    const { signal } = stop;
    const stored = await this.index.thread.call("beginPreposition", job);
    if (stored) return stored;

    // A later purge can run before this job has ended, and what it has removed must not be fetched back in.
    let purged: { asOf: number; urls: Promise<string[]> } | undefined;
    const isWanted = async (url: string) => {
      const asOf = this.remover.purgesBegun;
      if (purged?.asOf !== asOf) purged = { asOf, urls: this.index.thread.call("purgedLater", job) };
      return !(await purged.urls).includes(url);
    };

    const result = { objects: 0, bytes: 0, failures: [] as Failure[] };
    const before = this.#held.of(job.trigger);
    const [listed, varied] = [new Set<string>(), new Set<string>()];
    const hosts = new HostList(job.hosts);
    const fetchFor = async (url: string, mayDefer: boolean): Promise<Fetched> => {
      const fetched: Fetched = { url, held: [] };
      for (const headers of job.requests ?? [{}]) {
        try {
          if (!hosts.has(keyOf(parseUrl(url)).host)) throw new Error("the host is not the tenant's");
          const held = await this.fetcher.fetch(
            { tenant: job.tenant, url, headers, mayDefer },
            () => isWanted(url),
            signal,
          );
          if (!held) break;
          fetched.held.push(held);
        } catch (error) {
          fetched.error ??= error;
        }
      }
      return fetched;
    };
    const count = async ({ url, held, error }: Fetched) => {
      let failure = error;
      for (const one of distinctAmong(held)) {
        if (before.bytes + result.bytes + one.bytes > (this.fetcher.cache.capacity ?? Number.POSITIVE_INFINITY)) {
          failure ??= new Error(
            "the trigger's objects are more than the cache's max-size holds, so they push each other out",
          );
          continue;
        }
        if (!one.mayBeUnlisted) listed.add(url);
        for (const name of one.vary?.toLowerCase().match(/[^\s,]+/g) ?? []) varied.add(name);
        result.objects++;
        result.bytes += one.bytes;
      }
      if (!failure || signal.aborted || !(await isWanted(url))) return;
      result.failures.push({
        url,
        code: failure instanceof CacheUnavailable ? "ecdn" : "econtent",
        cause: messageOf(failure),
      });
    };

    const atOnce = await lease(Math.min(job.urls.length, this.fetcher.limits.concurrency), signal);
    const forEach = async (all: string[], work: (url: string) => Promise<unknown>) => {
      const urls = all.values();
      const fetcher = async () => {
        for (const url of urls) if (!signal.aborted) await work(url);
      };
      await Promise.all(Array.from({ length: atOnce }, fetcher));
    };
    const fetched: Fetched[] = [];
    await forEach(job.urls, async (url) => fetched.push(await fetchFor(url, true)));
    const checked = await Promise.all(fetched.map(confirmed));
    const ended = checked.filter((one) => typeof one !== "string");
    const unconfirmed = checked.filter((one) => typeof one === "string");
    await forEach(unconfirmed, async (url) => ended.push(await fetchFor(url, false)));
    const purgedTags = await this.index.thread.call("tagsPurgedSince", job);
    const tagged = await this.#purgeTagged(ended, purgedTags);
    for (const one of ended) if (!tagged.has(one.url)) await count(one);

    const outcome = stop.aborted ? stop.outcome : "done";
    if (!outcome) throw signal.reason;
    const after = this.#held.add(job.trigger, result.bytes, [...listed]);
    const isOverfull = after.bytes > (this.fetcher.cache.softCapacity ?? Number.POSITIVE_INFINITY);
    const isEvicted = isOverfull || (purgedTags.length === 0 && (await this.#hasLostAny(job, after.sample)));
    const notes = [...noteOnVariants(job, varied), ...(isEvicted ? [EVICTED] : [])];
    return this.index.thread.call("finish", job.position, { ...result, outcome, ...(notes.length > 0 && { notes }) });
  }

  /**
   * An object's tags are not known until it has been fetched, so what a later purge names by tag is taken out again. Gives
   * the URLs that have gone, including those that were removed as late fills.
   */
  async #purgeTagged(fetched: Fetched[], codes: number[]): Promise<Set<string>> {
    if (codes.length === 0) return new Set();
    const stored = fetched.filter(({ held }) => held.length > 0);
    const found = await this.#entriesOf(stored.map(({ url }) => url));
    const { tagged, gone } = await this.index.thread.call("taggedAmong", [...found.values()].flat(), codes);
    if (tagged.length > 0) await this.index.cache.purge(tagged);
    const ids = new Set([...tagged, ...gone].map(({ id }) => id));
    const hasGone = ({ url, held }: Fetched) =>
      found.get(url)?.some(({ id }) => ids.has(id)) ?? held.every(({ mayBeUnlisted }) => !mayBeUnlisted);
    return new Set(stored.filter(hasGone).map(({ url }) => url));
  }

  /** Tells whether the cache has lost one of the URLs for another reason than a purge. */
  async #hasLostAny(job: Preposition, urls: string[]): Promise<boolean> {
    const found = await this.#entriesOf(urls);
    const absent = urls.filter((url) => !found.has(url));
    if (absent.length === 0) return false;
    return absent.length > (await this.index.thread.call("purgedSince", { ...job, urls: absent })).length;
  }

  /** Gives the entries of those URLs that have any. A cache may report an object a moment after it has served it. */
  async #entriesOf(urls: string[]): Promise<Map<string, CacheEntry[]>> {
    const found = new Map<string, CacheEntry[]>();
    for (const pause of [0, 5, 200]) {
      const absent = urls.filter((url) => !found.has(url));
      if (absent.length === 0) break;
      if (pause > 0) await sleep(pause);
      for (const [at, entries] of (await this.index.lookup(absent)).entries())
        if (entries.length > 0) found.set(absent[at] ?? "", entries);
    }
    return found;
  }
}
