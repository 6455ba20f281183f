import { DIALECTS } from "../../shared/dialects/table.js";
import { parseUrl } from "../../shared/match/url.js";
import { hasClosed } from "../../shared/policy/time.js";
import { doneHere, ordering, plus } from "../../shared/trigger/cascaded.js";
import { withSample } from "../../shared/trigger/dry-run.js";
import type { TriggerError } from "../../shared/trigger/error.js";
import type { Roster } from "../fleet/roster.js";
import { type NodeReport, totalsOf, withReport } from "../fleet/tally.js";
import { emptyResult, type Result } from "../store/results.js";
import type { Tables } from "../store/tables.js";
import type { Trigger } from "../store/trigger.js";
import { dryReport } from "./dry-run.js";
import { type FailedObject, withFailures } from "./failures.js";
import { echo } from "./unasked.js";
import { verdictOn } from "./verdict.js";

/** The trigger with its jobs no longer to be delivered, its lists no longer to be read, and its dCDNs to be stopped. */
export function withdrawn(trigger: Trigger): Trigger {
  const expansion = trigger.expansion === "none" ? "none" : "ended";
  return { ...ordering(trigger, "cancel"), withdrawn: true, hold: undefined, expansion };
}

/** CI/T §4.1.3.3.2 */
function withWindowError({ errors, schedule }: Trigger): TriggerError[] {
  const cause = "its time window ended before it had finished";
  return errors.some((error) => error.cause === cause)
    ? errors
    : [...errors, { code: "eextension", cause, extension: schedule.timeExtension }];
}

/** Positions stand in for numbers of jobs, which is near enough for an estimate. */
function progressOf({ startedAfter = 0, lastPosition }: Trigger, results: Iterable<Result>): number {
  const slowest = [...results].reduce((least, { position }) => Math.min(least, position || least), lastPosition);
  return (slowest - startedAfter) / (lastPosition - startedAfter);
}

/** One trigger's results within a transaction, and those of them that have to be written. */
class Sheet {
  readonly changed = new Map<string, Result>();

  constructor(
    readonly trigger: number,
    readonly results: Map<string, Result>,
  ) {}

  get(node: string): Result {
    return this.results.get(node) ?? emptyResult(this.trigger, node);
  }

  set(result: Result): void {
    this.results.set(result.node, result);
    this.changed.set(result.node, result);
  }
}

/** Adds reports to triggers' totals, and ends the triggers that are done, both in one transaction. */
export class Settlement {
  readonly #startedAt = Date.now();

  constructor(
    readonly roster: Roster,
    readonly noNodeTimeoutMs: number,
  ) {}

  /** For a trigger that is not stored yet, and so has no results. */
  async begin(tx: Tables, trigger: Trigger): Promise<Trigger> {
    const sheet = new Sheet(trigger.seq, new Map());
    const judged = this.#judge(trigger, sheet);
    await tx.results.save([...sheet.changed.values()]);
    return judged;
  }

  async settle(tx: Tables, seqs: readonly number[], reports: readonly NodeReport[] = []): Promise<void> {
    const reportsOf = new Map(seqs.map((seq) => [seq, [] as NodeReport[]]));
    for (const one of reports) reportsOf.get(one.job.trigger)?.push(one);
    const results = await tx.results.of(seqs);
    const changed: Result[] = [];
    for (const before of await tx.triggers.get(seqs)) {
      const sheet = new Sheet(before.seq, results.get(before.seq) ?? new Map());
      const counted = await this.#count(tx, before, sheet, reportsOf.get(before.seq) ?? []);
      await tx.triggers.update(before, this.#judge(counted, sheet));
      changed.push(...sheet.changed.values());
    }
    await tx.results.save(changed);
  }

  async #count(tx: Tables, trigger: Trigger, sheet: Sheet, reports: NodeReport[]): Promise<Trigger> {
    const failures: FailedObject[] = [];
    for (const { node, job, report } of reports) {
      const result = withReport(sheet.get(node), trigger.dryRun ? dryReport(report) : report, trigger.lastPosition);
      if (!result) continue;
      const caughtUp = sheet.get(node).behind && !result.behind && !result.skipped && trigger.action !== "preposition";
      const tier = caughtUp ? this.roster.shieldTier(node) : undefined;
      if (tier !== undefined) await echo(tx, trigger, tier);
      sheet.set(result);
      for (const { url, code, cause } of report.failures)
        failures.push({ code, cause, spec: job.spec ?? undefined, object: { url: parseUrl(url) } });
    }
    if (sheet.changed.size === 0) return trigger;
    const sampled = reports.flatMap(({ report }) => report.sample ?? []);
    const counted = { ...withSample(trigger, sampled), totals: totalsWith(trigger, sheet) };
    // The state of an ended trigger never changes, so a late failure shows on its node alone.
    if (trigger.state !== "active") return counted;
    counted.errors = await withFailures(tx, trigger, failures);
    if (reports.some(({ report }) => report.outcome === "expired")) counted.errors = withWindowError(counted);
    return { ...counted, progress: progressOf(trigger, sheet.results.values()) };
  }

  #judge(trigger: Trigger, sheet: Sheet): Trigger {
    if (trigger.state !== "active" && trigger.state !== "cancelling") return trigger;
    // However it ends, it does so only after it has at every dCDN (CI/T §2.9).
    const awaitsDcdns = Boolean(trigger.cascaded?.unfinished);
    if (trigger.state === "cancelling") return this.#judgeCancelling(trigger, awaitsDcdns);
    if (trigger.withdrawn) return awaitsDcdns ? trigger : { ...trigger, state: "failed" };

    const [nodes, now] = [this.roster.attendance(trigger), Date.now()];
    const since = trigger.hold?.kind === "no-nodes" ? trigger.hold.since : now;
    const progress = {
      expanding: trigger.expansion === "running",
      hasJobs: trigger.lastPosition > 0 && !(trigger.cascaded && nodes.length === 0),
      finished: (node: string) => (sheet.results.get(node)?.position ?? 0) >= trigger.lastPosition,
      outOfPatience: now - Math.max(since, this.#startedAt) >= this.noNodeTimeoutMs,
    };
    const verdict = verdictOn(progress, nodes);
    if (verdict.kind === "ended" && awaitsDcdns)
      return doneHere(trigger.hold && verdict.errors.length === 0 ? { ...trigger, hold: undefined } : trigger);
    if (verdict.kind === "ended") return end(trigger, sheet, verdict.behind, verdict.errors);
    if (hasClosed({ end: trigger.schedule.deadline }, now))
      return { ...withdrawn(trigger), state: awaitsDcdns ? "active" : "failed", errors: withWindowError(trigger) };
    if ((trigger.hold?.kind ?? "running") === verdict.kind) return trigger;
    const holds = {
      running: undefined,
      "no-nodes": { kind: "no-nodes", since },
      "local-window": { kind: "local-window" },
    } as const;
    return { ...trigger, hold: holds[verdict.kind] };
  }

  /** Each coordinator vouches for its own nodes. */
  #judgeCancelling(trigger: Trigger, awaitsDcdns: boolean): Trigger {
    const { roster } = this;
    if (!awaitsDcdns && !roster.attendance(trigger).some(({ running }) => running))
      return { ...trigger, state: "cancelled", stoppedOn: undefined };
    const { stoppedOn = [] } = trigger;
    const isNews = !stoppedOn.includes(roster.self) && roster.haveStoppedHere(trigger.seq);
    return isNews ? { ...trigger, stoppedOn: [...stoppedOn, roster.self] } : trigger;
  }
}

function totalsWith({ cascaded }: Trigger, sheet: Sheet): Trigger["totals"] {
  return plus(totalsOf(sheet.results.values()), cascaded?.counts);
}

function end(trigger: Trigger, sheet: Sheet, behind: string[], newErrors: TriggerError[]): Trigger {
  // No node makes up a dry run, so what it would have counted stays unknown.
  const mark = trigger.dryRun ? { lower_bound: 1 } : { behind: 1 };
  for (const node of behind) sheet.set({ ...sheet.get(node), ...mark });
  const errors = [...trigger.errors, ...newErrors];
  // RFC 8007 §4.7
  const unconfirmed =
    behind.length > 0 && !trigger.dryRun && trigger.action !== "invalidate" && DIALECTS[trigger.dialect].endsProcessed;
  const state = errors.length > 0 ? "failed" : unconfirmed || trigger.cascaded?.unconfirmed ? "processed" : "complete";
  return { ...trigger, state, errors, hold: undefined, totals: totalsWith(trigger, sheet) };
}
