import { randomUUID } from "node:crypto";
import { sql } from "kysely";
import type { JsonObject } from "../../shared/dialects/dialect.js";
import { hasEnded, type State } from "../../shared/trigger/trigger.js";
import type { Collections, Filter } from "./collections.js";
import type { Counters } from "./counters.js";
import type { Forwards } from "./forwards.js";
import { insertRows, rowsWith, run } from "./plain.js";
import type { Queue } from "./queue.js";
import { type Db, inPieces } from "./schema.js";
import { fromRow, type NewTrigger, shaped, type Trigger, toRow } from "./trigger.js";

/** A trigger as a collection lists it. */
export type Member = Pick<Trigger, "seq" | "id" | "dialect">;

const CHANGING = ["state", "version", "deleted", "withdrawn", "ended_at", "nodes_behind", "detail"] as const;
const UPDATE = `UPDATE triggers SET ${CHANGING.map((column) => `${column} = ?`)} WHERE seq = ?`;

/** Triggers and their documents. Every write keeps the collections in step. */
export class Triggers {
  constructor(
    readonly db: Db,
    readonly counters: Counters,
    readonly collections: Collections,
    readonly queue: Queue,
    readonly forwards: Forwards,
    readonly changed: (after: Trigger, before: Trigger | undefined) => void,
  ) {}

  /** Gives a trigger its identity. It is not stored until `insert`. */
  async identify(trigger: NewTrigger): Promise<Trigger> {
    return shaped(trigger, { seq: await this.counters.next("trigger"), id: randomUUID(), version: 1 });
  }

  /** One that no uCDN sees has no document. */
  async insert(given: Trigger, document: JsonObject | undefined): Promise<Trigger> {
    const body = document && JSON.stringify(document);
    const trigger = shaped(given, given);
    trigger.size = body?.length;
    trigger.endedAt = hasEnded(given.state) ? given.mtime : undefined;
    await insertRows(this.db, "triggers", [toRow(trigger)]);
    if (body) await insertRows(this.db, "documents", [{ trigger: trigger.seq, body }]);
    await this.#moved(undefined, trigger);
    return trigger;
  }

  /** Stores `after` in place of `before`, unless they are the same. */
  async update(before: Trigger, after: Trigger): Promise<Trigger> {
    if (after === before) return before;
    const trigger = shaped(after, after);
    trigger.version = before.version + 1;
    trigger.mtime = Math.max(Date.now(), before.mtime);
    trigger.endedAt = before.endedAt ?? (hasEnded(after.state) ? trigger.mtime : undefined);
    const row = toRow(trigger);
    const { seq } = row;
    await run(this.db, UPDATE, [...CHANGING.map((column) => row[column]), seq]);
    for (const table of trigger.deleted && !before.deleted ? (["documents", "idempotency"] as const) : []) {
      await this.db.deleteFrom(table).where("trigger", "=", seq).execute();
    }
    await this.#moved(before, trigger);
    return trigger;
  }

  /** By the last segment of its URL; never a deleted one. */
  async find(id: string): Promise<Trigger | undefined> {
    const [row] = await rowsWith(this.db, "triggers", "id", [id]);
    return row && !row.deleted ? fromRow(row) : undefined;
  }

  /** Oldest first, deleted ones too. */
  get(seqs: readonly number[]): Promise<Trigger[]> {
    return this.#where("seq", seqs);
  }

  /** Oldest first, deleted ones too. */
  withIds(ids: readonly string[]): Promise<Trigger[]> {
    return this.#where("id", ids);
  }

  async replaceDocument(seq: number, document: JsonObject): Promise<void> {
    await this.db
      .updateTable("documents")
      .set({ body: JSON.stringify(document) })
      .where("trigger", "=", seq)
      .execute();
  }

  async document(seq: number): Promise<JsonObject | undefined> {
    const [row] = await rowsWith(this.db, "documents", "trigger", [seq]);
    return row && JSON.parse(row.body);
  }

  /** Every trigger that has started and not ended, oldest first. */
  async running(): Promise<number[]> {
    const rows = await this.db
      .selectFrom("triggers")
      .select("seq")
      .where("state", "in", ["active", "cancelling"])
      .execute();
    return rows.map(({ seq }) => seq).sort((a, b) => a - b);
  }

  /** A page of a collection, oldest first. */
  async members(tenant: string, { states, label }: Filter, afterSeq: number, limit: number): Promise<Member[]> {
    if (label) {
      const labelled = this.db
        .selectFrom("labels")
        .innerJoin("triggers", "triggers.seq", "labels.trigger")
        .select(["seq", "id", "dialect"]);
      return labelled
        .where("labels.tenant", "=", tenant)
        .where("label", "=", label)
        .where("trigger", ">", afterSeq)
        .orderBy("trigger")
        .limit(limit)
        .execute();
    }
    const visible = this.db
      .selectFrom("triggers")
      .select(["seq", "id", "dialect"])
      .where("tenant", "=", tenant)
      .where("seq", ">", afterSeq)
      .orderBy("seq")
      .limit(limit);
    // As an expression, so that the planner does not take it for a reason to use the index by end.
    if (!states) return visible.where(sql<boolean>`deleted + 0 = 0`).execute();
    // One state at a time, since each comes out of the index in order.
    const pages = await Promise.all(
      states.map((state: State) => visible.where("state", "=", state).where("deleted", "=", 0).execute()),
    );
    return pages
      .flat()
      .sort((a, b) => a.seq - b.seq)
      .slice(0, limit);
  }

  /** Ended triggers that the uCDN still sees. One that is `processed` stays while nodes may still run it (CI/T §3.6). */
  async expirable(endedBefore: number, abandonedBefore: number, limit: number): Promise<Trigger[]> {
    const query = this.db
      .selectFrom("triggers")
      .selectAll()
      .where("deleted", "=", 0)
      .where("ended_at", "<", endedBefore)
      .where(({ or, eb }) =>
        or([eb("state", "!=", "processed"), eb("nodes_behind", "=", 0), eb("ended_at", "<", abandonedBefore)]),
      );
    return (await query.limit(limit).execute()).map(fromRow);
  }

  /** Deleted triggers that no node is behind on, or that ended before the given time. */
  async disposable(time: number, limit: number): Promise<Trigger[]> {
    const query = this.db
      .selectFrom("triggers")
      .selectAll()
      .where("deleted", "=", 1)
      .where("ended_at", "is not", null)
      .where(({ or, eb }) => or([eb("nodes_behind", "=", 0), eb("ended_at", "<", time)]));
    return (await query.limit(limit).execute()).map(fromRow);
  }

  /** Removes all trace of deleted triggers. */
  async dispose(seqs: number[]): Promise<void> {
    for (const table of ["jobs", "results", "expansions", "failed_objects"] as const) {
      await this.db.deleteFrom(table).where("trigger", "in", seqs).execute();
    }
    await this.forwards.dispose(seqs);
    await this.db.deleteFrom("triggers").where("seq", "in", seqs).execute();
  }

  async #where(column: "seq" | "id", values: readonly (number | string)[]): Promise<Trigger[]> {
    return (await rowsWith(this.db, "triggers", column, values)).map(fromRow).sort((a, b) => a.seq - b.seq);
  }

  async #moved(before: Trigger | undefined, after: Trigger): Promise<void> {
    const [from, to] = [before, after].map((trigger) => (trigger?.deleted ? undefined : trigger));
    const { tenant, seq: trigger } = after;
    this.collections.move(tenant, from, to);
    if (from?.labels !== to?.labels) {
      for (const piece of inPieces(from?.labels ?? [])) {
        await this.db
          .deleteFrom("labels")
          .where("tenant", "=", tenant)
          .where("label", "in", piece)
          .where("trigger", "=", trigger)
          .execute();
      }
      for (const piece of inPieces(to?.labels ?? [])) {
        await this.db
          .insertInto("labels")
          .values(piece.map((label) => ({ tenant, label, trigger })))
          .execute();
      }
    }
    if (before?.state === "pending") await this.queue.leave(after);
    if (after.state === "pending") await this.queue.enter(after);
    if (before && !hasEnded(before.state) && hasEnded(after.state)) await this.queue.release(after);
    const order = after.cascaded?.order;
    if (order && order !== before?.cascaded?.order) await this.forwards.order(trigger, order);
    this.changed(after, before);
  }
}
