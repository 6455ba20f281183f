import type { DryRun, JobResult, Removal } from "../../shared/link/messages.js";
import { SAMPLE_SIZE, sampleOf } from "../../shared/trigger/dry-run.js";
import type { CacheIndex } from "../index/cache-index.js";

/** Whether the cache may hold entries that the index lacks. */
async function mayHaveUnlisted({ cache }: CacheIndex, isHosted: boolean): Promise<boolean> {
  if (!cache.removeUnlisted) return false;
  // Given no area, our own drivers remove nothing. A host program has made no such promise, so it is not asked.
  return isHosted || cache.removeUnlisted([]);
}

/** Counts what a job would hit, by the search and the ledger of a real removal. It acts on no entry. */
export async function count(
  job: Removal,
  dryRun: DryRun,
  index: CacheIndex,
  isHosted: boolean,
  signal: AbortSignal,
): Promise<JobResult> {
  if (!("selectors" in dryRun)) return { outcome: "done", ...dryRun, failures: [] };
  const { thread } = index;
  await index.sync();
  let sample: string[] = [];
  let batch = await thread.call("beginCount", job, dryRun.selectors);
  if ("outcome" in batch) return batch;
  for (;;) {
    // The index keeps no scheme.
    const urls = batch.entries.slice(0, SAMPLE_SIZE ** 2).map(({ url }) => url.replace(/^http:/, "https:"));
    sample = sampleOf([...sample, ...urls]);
    if (batch.last) break;
    signal.throwIfAborted();
    await index.whole();
    batch = await thread.call("nextBatch", job.position);
  }
  const lowerBound = (await mayHaveUnlisted(index, isHosted)) || undefined;
  return thread.call("finish", job.position, { sample, lowerBound });
}
