import type { JobResult, Removal } from "../../shared/link/messages.js";
import { EVERYTHING } from "../../shared/match/selector.js";
import { Slots } from "../../shared/slots.js";
import type { Driver } from "../caches/driver.js";
import type { CacheIndex } from "../index/cache-index.js";
import type { Removing } from "../index/recent.js";
import { Groups } from "./groups.js";

/** With up to this many URLs, a job is mostly overhead, which it can share. */
const FEW_URLS = 32;
const LARGEST_GROUP = 64;

interface Listed {
  job: Removal;
  signal: AbortSignal;
}

/** Runs purges and invalidations. */
export class Remover {
  /**
   * A batch is claimed and acted on in one turn, so that no two purges count one object, and none ends while another
   * is still removing what it would have matched. Jobs take turns, so a short one overtakes a long scan.
   */
  readonly #turns = new Slots(1);
  readonly #groups = new Groups((members: Listed[]) => this.#removeListed(members), LARGEST_GROUP);
  /** Grows whenever a purge has been entered in the ledger. */
  purgesBegun = 0;

  constructor(
    readonly cache: Driver,
    readonly index: CacheIndex,
  ) {}

  /** `mayHaveRun` is for a job that may be a replay, which must not disturb the fills that came after it. */
  async run(job: Removal, mayHaveRun: boolean, signal: AbortSignal): Promise<JobResult> {
    if (job.metadata) return { outcome: "done", ...job.metadata, failures: [] };
    const stored = mayHaveRun && (await this.index.thread.call("resultOf", job.position));
    if (stored) return stored;
    const urls = job.selectors.reduce((sum, one) => sum + (one.kind === "keys" ? one.keys.length : Number.NaN), 0);
    if (Number.isNaN(urls)) return this.#search(job, signal);
    const kind = urls > FEW_URLS ? `${job.position}` : `${job.action} ${job.hosts}`;
    return this.#groups.add(kind, { job, signal });
  }

  /** For a node that cannot know what it has missed. `hosts` are those of all tenants. */
  async invalidateEverything(hosts: string[], signal: AbortSignal): Promise<void> {
    const all: Removing = { action: "invalidate", selectors: [EVERYTHING], hosts };
    await Promise.all([this.cache.guard?.(all), this.index.thread.call("guard", all)]);
    await this.index.sync();
    for (let first = true, last = false; !last; first = false) {
      signal.throwIfAborted();
      await this.index.whole();
      const batch = await this.index.thread.call("everything", first);
      if (batch.entries.length > 0) await this.cache.invalidate(batch.entries);
      last = batch.last;
    }
    await this.#removeUnlisted(all);
  }

  /** Jobs that name all their URLs, and have one action and the same hosts. */
  async #removeListed(members: Listed[]): Promise<JobResult[]> {
    const jobs = members.map(({ job }) => job);
    if (!jobs[0]) return [];
    const { action, hosts } = jobs[0];
    const all: Removing = { action, hosts, selectors: jobs.flatMap(({ selectors }) => selectors) };
    await Promise.all([this.cache.guard?.(all), this.index.sync()]);
    return this.#turns.run(async () => {
      for (const { signal } of members) signal.throwIfAborted();
      await this.index.whole();
      const entries = await this.index.thread.call("beginListed", jobs);
      if (action === "purge") this.purgesBegun++;
      if (entries.length > 0) await this.cache[action](entries);
      const positions = jobs.map(({ position }) => position);
      return this.index.thread.call("finishListed", positions, await this.#removeUnlisted(all));
    });
  }

  async #search(job: Removal, signal: AbortSignal): Promise<JobResult> {
    const { thread } = this.index;
    await this.cache.guard?.(job);
    await this.index.sync();

    for (let first = true; ; first = false) {
      const result = await this.#turns.run(async () => {
        signal.throwIfAborted();
        await this.index.whole();
        const batch = await (first ? thread.call("beginRemoval", job) : thread.call("nextBatch", job.position));
        if ("outcome" in batch) return batch;
        if (first && job.action === "purge") this.purgesBegun++;
        if (batch.entries.length > 0) await this.cache[job.action](batch.entries);
        if (batch.last) return thread.call("finish", job.position, { lowerBound: await this.#removeUnlisted(job) });
        if (batch.entries.length > 0) await thread.call("confirm", job.position);
        return undefined;
      });
      if (result) return result;
    }
  }

  async #removeUnlisted(removal: Removing): Promise<true | undefined> {
    if (!this.cache.removeUnlisted || this.cache.listsAll) return undefined;
    return (await this.cache.removeUnlisted(await this.index.thread.call("areasOf", removal))) || undefined;
  }
}
