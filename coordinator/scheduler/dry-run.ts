import type { DryRun, Removal, Report } from "../../shared/link/messages.js";
import { sampleOf } from "../../shared/trigger/dry-run.js";
import type { Lane } from "../store/schema.js";
import type { Work } from "./cutter.js";

/** Jobs in this lane follow the tenant's earlier removals, and neither hold up a later one nor keep a node unready. */
export const DRY_RUN_LANE: Lane = "preposition";

function dryRunOf(work: Work): DryRun {
  if ("urls" in work) return { objects: work.urls.length, bytes: 0, sample: sampleOf(work.urls) };
  return work.metadata ? { sample: [], ...work.metadata } : { selectors: work.selectors };
}

/** To an agent that does not know `dryRun`, this is an invalidation of nothing. */
export function dryJob(work: Work): Pick<Removal, "action" | "selectors" | "metadata" | "dryRun"> {
  return { action: "invalidate", selectors: [], metadata: { objects: 0, bytes: 0 }, dryRun: dryRunOf(work) };
}

/** Such an agent gives no sample, and its zero is no count. */
export function dryReport(report: Report): Report {
  return report.outcome === "done" && !report.sample ? { ...report, lowerBound: true } : report;
}
