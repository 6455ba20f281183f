import type { JobResult, Removal } from "../../shared/link/messages.js";
import { matcher } from "../../shared/match/selector.js";
import { keyOf, parseUrl } from "../../shared/match/url.js";
import { Slots } from "../../shared/slots.js";
import type { Cache } from "../caches/cache.js";
import type { CacheIndex } from "../index/cache-index.js";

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
    readonly cache: Cache,
    readonly index: CacheIndex,
  ) {}

  async run(job: Removal, signal: AbortSignal): Promise<JobResult> {
    const { thread } = this.index;
    let matches: ReturnType<typeof matcher> | undefined;
    this.cache.abandonFetches?.((url) => {
      matches ??= matcher(job.selectors, job.hosts);
      return matches(keyOf(parseUrl(url)));
    });
    await this.index.sync();

    for (let first = true; ; first = false) {
      const result = await this.#turns.run(async () => {
        signal.throwIfAborted();
        await this.index.whole();
        const batch = await (first ? thread.call("beginRemoval", job) : thread.call("nextBatch", job.position));
        if ("outcome" in batch) return batch;
        if (first && job.action === "purge") this.purgesBegun++;
        if (batch.entries.length > 0) await this.cache[job.action](batch.entries);
        if (batch.last) return thread.call("finish", job.position, {});
        if (batch.entries.length > 0) await thread.call("confirm", job.position);
        return undefined;
      });
      if (result) return result;
    }
  }

  /** For a node that cannot know what it has missed. */
  async invalidateEverything(signal: AbortSignal): Promise<void> {
    this.cache.abandonFetches?.(() => true);
    await this.index.sync();
    for (let first = true, last = false; !last; first = false) {
      signal.throwIfAborted();
      await this.index.whole();
      const batch = await this.index.thread.call("everything", first);
      if (batch.entries.length > 0) await this.cache.invalidate(batch.entries);
      last = batch.last;
    }
  }
}
