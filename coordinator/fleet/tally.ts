import type { Report } from "../../shared/link/messages.js";
import { parseUrl } from "../../shared/match/url.js";
import type { Totals } from "../../shared/trigger/status.js";
import type { JobHead } from "../store/jobs.js";
import type { Result } from "../store/results.js";

export interface NodeReport {
  node: string;
  job: JobHead;
  report: Report;
}

export const URLS_PER_PREPOSITION = 200;

/** Throws if a report cannot be that of the job. One that got into the store's batch would fail other nodes' too. */
export function checkReport({ lane }: JobHead, { failures }: Report): void {
  if (failures.length > (lane === "preposition" ? URLS_PER_PREPOSITION : 0))
    throw new Error("it reported more failures than the job has URLs");
  for (const { url } of failures) parseUrl(url);
}

/** A node's result with one more report in it; undefined if that report has been counted before. */
export function withReport(result: Result, report: Report, lastPosition: number): Result | undefined {
  if (report.position <= result.position) return undefined;
  const [failure] = report.failures;
  const expiry = report.outcome === "expired" ? "the local time window ended before it had finished" : null;
  const caughtUp = report.position >= lastPosition;
  return {
    ...result,
    position: report.position,
    behind: caughtUp ? 0 : result.behind,
    skipped: Number(report.outcome === "skipped"),
    lower_bound: report.lowerBound ? 1 : result.lower_bound,
    objects: result.objects + report.objects,
    bytes: result.bytes + report.bytes,
    fault: result.fault ?? (failure ? `${failure.url}: ${failure.cause}` : expiry),
  };
}

export const NO_TOTALS: Totals = {
  objects: 0,
  bytes: 0,
  nodes: 0,
  nodesSkipped: 0,
  nodesRun: 0,
  nodesBehind: 0,
  nodesInexact: 0,
};

export function totalsOf(results: Iterable<Result>): Totals {
  const totals = { ...NO_TOTALS };
  for (const { objects, bytes, skipped, position, behind, lower_bound } of results) {
    totals.objects += objects;
    totals.bytes += bytes;
    totals.nodes += Number(objects > 0);
    totals.nodesSkipped += skipped;
    totals.nodesRun += Number(position > 0 && !skipped);
    totals.nodesBehind += behind;
    totals.nodesInexact += lower_bound;
  }
  return totals;
}
