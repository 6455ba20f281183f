import type { JobResult, Removal } from "../../shared/link/messages.js";
import { EVERYTHING } from "../../shared/match/selector.js";
import { Slots } from "../../shared/slots.js";
import type { Driver } from "../caches/driver.js";
import type { CacheIndex } from "../index/cache-index.js";
import type { Removing } from "../index/recent.js";

/** Runs purges and invalidations. */
export class Remover {
  /**
   * A batch is claimed and acted on in one turn, so that no two purges count one object, and none ends while another
   * is still removing what it would have matched. Jobs take turns, so a short one overtakes a long scan.
   */
  readonly #turns = new Slots(1);
  /** Grows whenever a purge has been entered in the ledger. */
  purgesBegun = 0;

  constructor(
    readonly cache: Driver,
    readonly index: CacheIndex,
  ) {}

  /** `mayHaveRun` is for a job that may be a replay, which must not disturb the fills that came after it. */
  async run(job: Removal, mayHaveRun: boolean, signal: AbortSignal): Promise<JobResult> {
    if (job.metadata) return { outcome: "done", ...job.metadata, failures: [] };
    const { thread } = this.index;
    const stored = mayHaveRun && (await thread.call("resultOf", job.position));
    if (stored) return stored;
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

  async #removeUnlisted(removal: Removing): Promise<true | undefined> {
    if (!this.cache.removeUnlisted) return undefined;
    return (await this.cache.removeUnlisted(await this.index.thread.call("areasOf", removal))) || undefined;
  }
}
