import { parseUrl } from "../../shared/match/url.js";
import type { Roster } from "../fleet/roster.js";
import { type NodeReport, totalsOf, withReport } from "../fleet/tally.js";
import { emptyResult, type Result } from "../store/results.js";
import type { Tables } from "../store/store.js";
import type { Trigger } from "../store/triggers.js";
import { type FailedObject, withFailures } from "./failures.js";
import { verdictOn } from "./verdict.js";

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
      const result = withReport(sheet.get(node), report, trigger.lastPosition);
      if (!result) continue;
      sheet.set(result);
      for (const { url, code, cause } of report.failures)
        failures.push({ code, cause, spec: job.spec ?? undefined, object: { url: parseUrl(url) } });
    }
    if (sheet.changed.size === 0) return trigger;
    // The state of an ended trigger never changes, so a late failure shows on its node alone.
    const errors = trigger.state === "active" ? await withFailures(tx, trigger, failures) : trigger.errors;
    return { ...trigger, errors, totals: totalsOf(sheet.results.values()) };
  }

  #judge(trigger: Trigger, sheet: Sheet): Trigger {
    if (trigger.state !== "active") return trigger;
    const now = Date.now();
    const waitingSince = Math.max(trigger.hold?.since ?? now, this.#startedAt);
    const progress = {
      expanding: trigger.expansion === "running",
      hasJobs: trigger.lastPosition > 0,
      finished: (node: string) => (sheet.results.get(node)?.position ?? 0) >= trigger.lastPosition,
      outOfPatience: now - waitingSince >= this.noNodeTimeoutMs,
    };
    const verdict = verdictOn(progress, this.roster.attendance(trigger));
    if (verdict.kind === "running") return trigger.hold ? { ...trigger, hold: undefined } : trigger;
    if (verdict.kind === "no-nodes")
      return trigger.hold ? trigger : { ...trigger, hold: { kind: "no-nodes", since: now } };

    for (const node of verdict.behind) sheet.set({ ...sheet.get(node), behind: 1 });
    const errors = [...trigger.errors, ...verdict.errors];
    const state = errors.length > 0 ? "failed" : "complete";
    return { ...trigger, state, errors, hold: undefined, totals: totalsOf(sheet.results.values()) };
  }
}
