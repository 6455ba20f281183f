import { joined } from "../../shared/chunks.js";
import { Groups } from "../../shared/groups.js";
import { COPIES_UNREAD } from "../../shared/link/copies.js";
import type { Caveats, Further, JobResult, Removal } from "../../shared/link/messages.js";
import { EVERYTHING, type Selector } from "../../shared/selectors/selector.js";
import { Slots } from "../../shared/slots.js";
import { withNotes } from "../../shared/trigger/status.js";
import type { CacheEntry } from "../caches/cache.js";
import type { Driver, PreparedRemoval } from "../caches/driver.js";
import { type Removing, reachByUrl } from "../caches/reach.js";
import type { CacheIndex } from "../index/cache-index.js";
import { packJobs } from "../index/keyed-jobs.js";
import type { CopyReader } from "./copies.js";
import { notesOnTags } from "./hidden-tags.js";
import { joinRemovals } from "./repeats.js";
import type { Stop } from "./stop.js";

/** A job with up to this many URLs is mostly overhead, so it is run in a group with others like it. */
const FEW_URLS = 32;
const LARGEST_GROUP = 256;
/** Taking this many entries out of the index costs less than a trip of its own to the index's thread. */
const FEW_ENTRIES = 64;

/** Asks the coordinator what the node's own copies of a job's manifests name. It rejects if the signal is aborted. */
export type AskFurther = (signal: AbortSignal) => Promise<Further>;

const NOTHING_FURTHER: Further = { selectors: [], hosts: [], notes: [] };

function withFurther(job: Removal, { selectors, hosts }: Further): Removal {
  return { ...job, selectors: [...selectors, ...job.selectors], hosts: [...new Set([...job.hosts, ...hosts])] };
}

/** A job whose selectors are all lists of keys, so that its entries can be looked up without a search. */
interface Member {
  job: Removal;
  stop: Stop;
}

/** Gives the number of URLs that a job names, or undefined if it has a selector that needs a search. */
function countUrls({ selectors }: Removal): number | undefined {
  let urls = 0;
  for (const selector of selectors) {
    if (selector.kind !== "keys") return undefined;
    urls += selector.keys.length;
  }
  return urls;
}

/** Puts the keys of some jobs into as few selectors as can hold them, which costs less to pass to the driver. */
function joinKeys(jobs: readonly Removal[]): Selector[] {
  const selectors = joined(jobs.map((job) => job.selectors)).filter((one) => one.kind === "keys");
  return [undefined, true].flatMap((anyDirectives) => {
    const keys = joined(selectors.filter((one) => !one.anyDirectives === !anyDirectives).map((one) => one.keys));
    return keys.length > 0 ? { kind: "keys" as const, keys, anyDirectives } : [];
  });
}

/**
 * Runs purges and invalidations. Each takes these steps, which together keep promise 2 of docs/guarantees.md:
 *
 * 1. The driver's `guard`, if it has one, deals with the fetches that are in flight.
 * 2. `sync` brings all that the cache has stored so far into the index.
 * 3. The matching entries are claimed in the ledger, and the cache then purges or invalidates them.
 * 4. The cache removes any matching entries that are unlisted.
 *
 * For a driver that gives `fetchBegan`, step 3 also records the removal, so that the index finds its late fills.
 */
export class Remover {
  /**
   * Lets one batch run at a time. A batch is claimed and acted on in one turn, so that no two purges count one object,
   * and no purge ends while another is still removing what it would have matched. Jobs take turns, so a short one does
   * not wait for the end of a long scan.
   */
  readonly #turns = new Slots(1);
  readonly #groups = new Groups(
    (members: Member[]) => this.#removeByKeys(members).finally(this.onChanged),
    LARGEST_GROUP,
  );
  readonly #preparedAhead = new WeakMap<Removal, Promise<PreparedRemoval>>();
  /** Grows whenever a purge is entered in the ledger, which tells a running preposition to check its URLs again. */
  purgesBegun = 0;

  constructor(
    readonly cache: Driver,
    readonly index: CacheIndex,
    readonly copies: CopyReader,
    /** Called when a job may have changed the cache, and before its result is given. */
    readonly onChanged: () => void,
  ) {}

  /**
   * Runs one removal. `mayHaveRun` says that the job may be a replay. Its stored result is then looked up first,
   * because the guard of a replay would disturb the fills that came after the first run.
   */
  run(job: Removal, mayHaveRun: boolean, askFurther: AskFurther, stop: Stop): Promise<JobResult> {
    if (job.metadata) return Promise.resolve({ outcome: "done", ...job.metadata, failures: [] });
    return mayHaveRun || job.manifests
      ? this.#runFromLedger(job, mayHaveRun, askFurther, stop)
      : this.#remove(job, stop);
  }

  async #runFromLedger(job: Removal, mayHaveRun: boolean, askFurther: AskFurther, stop: Stop): Promise<JobResult> {
    const { thread } = this.index;
    const stored = mayHaveRun && (await thread.call("resultOf", job.position));
    if (!job.manifests) return stored || this.#remove(job, stop);
    const further =
      (await thread.call("furtherOf", job.position)) ??
      (stored ? NOTHING_FURTHER : await this.#findFurther(job, askFurther, stop.signal));
    return withNotes(stored || (await this.#remove(withFurther(job, further), stop)), further.notes);
  }

  /** Takes the first two steps of a long list's next job, while the job before it is still at work. */
  prepareAhead(job: Removal): void {
    if (job.manifests || job.metadata || (countUrls(job) ?? 0) <= FEW_URLS) return;
    const prepared = this.#prepare(job, [job]);
    prepared.catch(() => {});
    this.#preparedAhead.set(job, prepared);
  }

  /** `all` stands for the jobs together. */
  async #prepare(all: Removing, jobs: Removing[]): Promise<PreparedRemoval> {
    await Promise.all([this.cache.guard?.(all), this.index.sync(jobs)]);
    return this.index.prepare(all.action, jobs);
  }

  /** Has the coordinator expand those copies of the job's manifests that it has not seen, before they are removed. */
  async #findFurther(job: Removal, askFurther: AskFurther, signal: AbortSignal): Promise<Further> {
    const { hasNew, isWhole } = await this.copies.check(job);
    if (isWhole && !hasNew) return NOTHING_FURTHER;
    const further = hasNew ? await askFurther(signal) : { ...NOTHING_FURTHER, notes: [COPIES_UNREAD] };
    await this.index.thread.call("setFurther", job.position, further);
    return further;
  }

  #remove(job: Removal, stop: Stop): Promise<JobResult> {
    const urls = countUrls(job);
    // The index takes what a search has purged once the report is on its way.
    if (urls === undefined)
      return this.#search(job, stop.signal).finally(() => {
        this.onChanged();
        setImmediate(() => this.index.sendChanges());
      });
    const kind = urls > FEW_URLS ? `${job.position}` : `${job.action} ${job.hosts}`;
    return this.#groups.add(kind, { job, stop });
  }

  /** Resets a node that cannot know what it has missed. `hosts` are those of all tenants. */
  invalidateEverything(hosts: string[], signal: AbortSignal): Promise<void> {
    if (this.cache.invalidateEverything) return this.cache.invalidateEverything();
    return this.#removeUncounted({ action: "invalidate", selectors: [EVERYTHING], hosts }, true, signal);
  }

  /** Applies removals again that a power cut may have undone. */
  async repeat(jobs: readonly Removal[], signal: AbortSignal): Promise<void> {
    const whole = async (job: Removal) =>
      withFurther(job, (job.manifests && (await this.index.thread.call("furtherOf", job.position))) || NOTHING_FURTHER);
    for (const removal of joinRemovals(await Promise.all(jobs.map(whole))))
      await this.#removeUncounted(removal, false, signal);
  }

  /** With `isEverything`, it also takes the entries that belong to no tenant. */
  async #removeUncounted(removal: Removing, isEverything: boolean, signal: AbortSignal): Promise<void> {
    const { thread } = this.index;
    const prepared = await this.#prepare(removal, [removal]);
    await this.index.whole();
    const reach = isEverything ? undefined : prepared.reachOf(removal);
    await Promise.all([
      thread.call("guard", removal.action, reach ?? reachByUrl(removal)),
      thread.call("beginUncounted", "recovery", reach && [reach]),
    ]);
    for (let last = false; !last; ) {
      signal.throwIfAborted();
      await this.index.whole();
      const batch = await thread.call("nextUncounted", "recovery");
      if (batch.entries.length > 0) await prepared.remove(batch.entries);
      last = batch.last;
    }
    await prepared.removeUnlisted();
  }

  /** Runs a group of jobs in one turn. They must name all their URLs, and have the same action and hosts. */
  async #removeByKeys(members: Member[]): Promise<JobResult[]> {
    const jobs = members.map(({ job }) => job);
    if (!jobs[0]) return [];
    const { action, hosts } = jobs[0];
    const all: Removing = { action, hosts, selectors: joinKeys(jobs) };
    const ahead = this.#preparedAhead.get(jobs[0]);
    this.#preparedAhead.delete(jobs[0]);
    const prepared = await (ahead ?? this.#prepare(all, jobs));
    return this.#turns.run(async () => {
      for (const { stop } of members) stop.throwIfAborted();
      const { thread } = this.index;
      await this.index.whole();
      const entries: CacheEntry[] = JSON.parse(await thread.call("beginByKeys", packJobs(all, jobs, prepared.reachOf)));
      if (action === "purge") this.purgesBegun++;
      if (entries.length > 0) await prepared.remove(entries);
      const positions = jobs.map(({ position }) => position);
      const caveats = await this.#conclude(prepared, hosts);
      const finish = () => {
        const results = thread.call("finishByKeys", positions, caveats);
        this.index.sendChanges();
        return results;
      };
      return JSON.parse(await (entries.length <= FEW_ENTRIES ? thread.together(finish) : finish()));
    });
  }

  /** Runs a job that has to search the index, with one batch in each turn. */
  async #search(job: Removal, signal: AbortSignal): Promise<JobResult> {
    const { thread } = this.index;
    const prepared = await this.#prepare(job, [job]);
    const onTags = await notesOnTags(this.index, job);

    for (let first = true; ; first = false) {
      const result = await this.#turns.run(async () => {
        signal.throwIfAborted();
        await this.index.whole(first ? undefined : job.position);
        const batch = await (first
          ? thread.call("beginRemoval", job, prepared.reachOf(job))
          : thread.call("nextBatch", job.position));
        if ("outcome" in batch) return batch;
        if (first && job.action === "purge") this.purgesBegun++;
        this.index.holdRemovals(job.position, batch.entries);
        if (batch.entries.length > 0) await prepared.remove(batch.entries);
        if (batch.last) {
          const caveats = await this.#conclude(prepared, job.hosts);
          return thread.call("finish", job.position, withNotes(caveats, onTags));
        }
        if (batch.entries.length > 0) await thread.call("confirm", job.position);
        return undefined;
      });
      if (result) return result;
    }
  }

  /** Removes the matching entries that the index may lack, and gives the caveats for the job's report. */
  async #conclude(prepared: PreparedRemoval, hosts: string[]): Promise<Caveats> {
    const unchecked = this.cache.isUncheckedOn?.(hosts) || undefined;
    const caveats: Caveats = { lowerBound: (await prepared.removeUnlisted()) || undefined, unchecked };
    return withNotes(caveats, prepared.notes ?? []);
  }
}
