import type { DryRun, JobResult, Removal } from "../../shared/link/messages.js";
import { SAMPLE_SIZE, sampleOf } from "../../shared/trigger/dry-run.js";
import type { CacheIndex } from "../index/cache-index.js";

/** Counts what a job would hit, by the search and the ledger of a real removal. It acts on no entry. */
export async function count(job: Removal, dryRun: DryRun, index: CacheIndex, signal: AbortSignal): Promise<JobResult> {
  if (!("selectors" in dryRun)) return { outcome: "done", ...dryRun, failures: [] };
  const { thread, cache } = index;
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
  // Given no area, a cache removes nothing, and only says whether it may hold entries that the index lacks.
  const lowerBound = (await cache.removeUnlisted?.([])) || undefined;
  return thread.call("finish", job.position, { sample, lowerBound });
}
