import { sql } from "kysely";
import { type Db, inPieces, type Schema } from "./schema.js";

/**
 * What one node has done for one trigger. A node reports a trigger's jobs in order, so `position`, that of the last
 * one counted, is all it takes to tell a repeated report from a new one.
 */
export type Result = Schema["results"];

export function emptyResult(trigger: number, node: string): Result {
  return { trigger, node, position: 0, behind: 0, skipped: 0, lower_bound: 0, objects: 0, bytes: 0, fault: null };
}

const CHANGING = ["position", "behind", "skipped", "lower_bound", "objects", "bytes", "fault"] as const;
const FROM_NEW_ROW = Object.fromEntries(CHANGING.map((column) => [column, sql.ref(`excluded.${column}`)]));

export class Results {
  constructor(readonly db: Db) {}

  /** By trigger, then by node. */
  async of(triggers: readonly number[]): Promise<Map<number, Map<string, Result>>> {
    const results = new Map(triggers.map((trigger) => [trigger, new Map<string, Result>()]));
    for (const piece of inPieces(triggers)) {
      for (const row of await this.db.selectFrom("results").selectAll().where("trigger", "in", piece).execute()) {
        results.get(row.trigger)?.set(row.node, row);
      }
    }
    return results;
  }

  async save(results: readonly Result[]): Promise<void> {
    for (const rows of inPieces(results, 100)) {
      await this.db
        .insertInto("results")
        .values(rows)
        .onConflict((conflict) => conflict.columns(["trigger", "node"]).doUpdateSet(FROM_NEW_ROW))
        .execute();
    }
  }
}
