import type { Known } from "./known.js";
import { insertRows, rowsWith } from "./plain.js";
import type { Db, Schema } from "./schema.js";

/**
 * What one node has done for one trigger. A node reports a trigger's jobs in order, so `position`, which is that of the
 * last job counted, is enough to tell a repeated report from a new one.
 */
export type Result = Schema["results"];

export function emptyResult(trigger: number, node: string): Result {
  return { trigger, node, position: 0, behind: 0, skipped: 0, lower_bound: 0, objects: 0, bytes: 0, fault: null };
}

const CHANGING = ["position", "behind", "skipped", "lower_bound", "objects", "bytes", "fault"] as const;
const REPLACE = `ON CONFLICT (trigger, node) DO UPDATE SET ${CHANGING.map((name) => `${name} = excluded.${name}`)}`;

/** The table of results. A node that has finished a trigger with nothing to say mostly has no row. */
export class Results {
  constructor(
    readonly db: Db,
    readonly known: Known | undefined,
  ) {}

  /** Returns the results of these triggers, by trigger and then by node. */
  async of(triggers: readonly number[]): Promise<Map<number, Map<string, Result>>> {
    const results = new Map(triggers.map((trigger) => [trigger, new Map<string, Result>()]));
    const touched = triggers.filter((trigger) => !this.known?.untouched.has(trigger));
    for (const row of touched.length > 0 ? await rowsWith(this.db, "results", "trigger", touched) : [])
      results.get(row.trigger)?.set(row.node, row);
    return results;
  }

  save(results: readonly Result[]): Promise<void> {
    for (const { trigger } of results) this.known?.untouched.delete(trigger);
    return insertRows(this.db, "results", results, REPLACE);
  }
}
