import { randomUUID } from "node:crypto";
import { sql } from "kysely";
import { inChunks } from "../../shared/chunks.js";
import type { JsonObject } from "../../shared/editions/edition.js";
import { hasEnded, type State } from "../../shared/trigger/trigger.js";
import type { Collections, Filter } from "./collections.js";
import type { Counters } from "./counters.js";
import type { Forwards } from "./forwards.js";
import type { Known } from "./known.js";
import { insertRows, rowsWith, run } from "./plain.js";
import type { Queue } from "./queue.js";
import type { Db } from "./schema.js";
import { fromRow, type NewTrigger, shaped, type Trigger, toRow } from "./trigger-record.js";

/** What a collection shows of a trigger. */
export type Member = Pick<Trigger, "seq" | "id" | "edition">;

const CHANGING = ["state", "version", "deleted", "withdrawn", "ended_at", "nodes_behind", "detail"] as const;
const UPDATE = `UPDATE triggers SET ${CHANGING.map((column) => `${column} = ?`)} WHERE seq = ?`;

const bySeq = (a: Member, b: Member) => a.seq - b.seq;

/**
 * The triggers and their documents. Every write keeps the collections, labels, queue and forwards in step, and
 * announces the change.
 */
export class Triggers {
  constructor(
    readonly db: Db,
    readonly known: Known | undefined,
    readonly counters: Counters,
    readonly collections: Collections,
    readonly queue: Queue,
    readonly forwards: Forwards,
    readonly changed: (after: Trigger, before: Trigger | undefined) => void,
  ) {}

  /** Gives a new trigger its `seq` and its ID. The trigger is not stored until `insert` is called. */
  async identify(trigger: NewTrigger): Promise<Trigger> {
    return shaped(trigger, { seq: await this.counters.next("trigger"), id: randomUUID(), version: 1 });
  }

  /** Stores a new trigger. An internal trigger has no document. */
  async insert(given: Trigger, document: JsonObject | undefined): Promise<Trigger> {
    const body = document && JSON.stringify(document);
    const trigger = shaped(given, given);
    trigger.size = body?.length;
    trigger.endedAt = hasEnded(given.state) ? given.mtime : undefined;
    if (hasEnded(trigger.state) && trigger.lastPosition > 0) trigger.fleet = await this.counters.last("fleet");
    await insertRows(this.db, "triggers", [toRow(trigger)]);
    if (body) await insertRows(this.db, "documents", [{ trigger: trigger.seq, body }]);
    this.known?.inserted(trigger);
    await this.#moved(undefined, trigger);
    return trigger;
  }

  /** Stores `after` in place of `before` with a new version, unless they are the same object. */
  async update(before: Trigger, after: Trigger): Promise<Trigger> {
    if (after === before) return before;
    const trigger = shaped(after, after);
    trigger.version = before.version + 1;
    trigger.mtime = Math.max(Date.now(), before.mtime);
    trigger.endedAt = before.endedAt ?? (hasEnded(after.state) ? trigger.mtime : undefined);
    if (hasEnded(after.state) && !hasEnded(before.state) && after.lastPosition > 0)
      trigger.fleet = await this.counters.last("fleet");
    const row = toRow(trigger);
    const { seq } = row;
    this.known?.untouched.delete(seq);
    await run(this.db, UPDATE, [...CHANGING.map((column) => row[column]), seq]);
    for (const table of trigger.deleted && !before.deleted ? (["documents", "idempotency"] as const) : []) {
      await this.db.deleteFrom(table).where("trigger", "=", seq).execute();
    }
    await this.#moved(before, trigger);
    return trigger;
  }

  /** Finds a trigger by the last segment of its URL. A deleted trigger is not found. */
  async find(id: string): Promise<Trigger | undefined> {
    const [row] = await rowsWith(this.db, "triggers", "id", [id]);
    return row && !row.deleted ? fromRow(row) : undefined;
  }

  /** Returns the triggers with these `seq`s, oldest first, including deleted ones. */
  async get(seqs: readonly number[]): Promise<Trigger[]> {
    const [found, unknown] = [new Set<Trigger>(), [] as number[]];
    for (const seq of seqs) {
      const known = this.known?.untouched.get(seq);
      if (known) found.add(known);
      else unknown.push(seq);
    }
    return [...found, ...(unknown.length > 0 ? await this.#where("seq", unknown) : [])].sort(bySeq);
  }

  /** Returns the triggers with these IDs, oldest first, including deleted ones. */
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

  /** Returns the `seq` of every trigger that has started and not ended, oldest first. */
  async running(): Promise<number[]> {
    const rows = await this.db
      .selectFrom("triggers")
      .select("seq")
      .where("state", "in", ["active", "cancelling"])
      .execute();
    return rows.map(({ seq }) => seq).sort((a, b) => a - b);
  }

  /** Returns a page of a collection, oldest first. */
  async members(tenant: string, { states, label }: Filter, afterSeq: number, limit: number): Promise<Member[]> {
    if (label) {
      const labelled = this.db
        .selectFrom("labels")
        .innerJoin("triggers", "triggers.seq", "labels.trigger")
        .select(["seq", "id", "dialect as edition"]);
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
      .select(["seq", "id", "dialect as edition"])
      .where("tenant", "=", tenant)
      .where("seq", ">", afterSeq)
      .orderBy("seq")
      .limit(limit);
    // The condition is an expression, so that the planner does not choose the index `triggers_by_end` for it.
    if (!states) return visible.where(sql<boolean>`deleted + 0 = 0`).execute();
    // Each state is queried by itself, since the index gives the triggers of one state in order.
    const pages = await Promise.all(
      states.map((state: State) => visible.where("state", "=", state).where("deleted", "=", 0).execute()),
    );
    return pages.flat().sort(bySeq).slice(0, limit);
  }

  /**
   * Returns triggers that the uCDN still sees and that ended before `endedBefore`. A `processed` trigger is left out
   * while nodes may still run it (CI/T §3.6), unless it ended before `abandonedBefore`.
   */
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

  /**
   * Returns deleted triggers that have ended, if they ended before `time` or no node needs their jobs. A node needs
   * those that it is behind on, and the removals after `synced`, which it would repeat after a power cut.
   */
  async disposable(time: number, synced: number, limit: number): Promise<Trigger[]> {
    const isSynced = sql<boolean>`NOT EXISTS (
      SELECT 1 FROM jobs WHERE jobs.trigger = seq AND position > ${synced} AND lane <> 'preposition')`;
    const query = this.db
      .selectFrom("triggers")
      .selectAll()
      .where("deleted", "=", 1)
      .where("ended_at", "is not", null)
      .where(({ or, and, eb }) => or([and([eb("nodes_behind", "=", 0), isSynced]), eb("ended_at", "<", time)]));
    return (await query.limit(limit).execute()).map(fromRow);
  }

  /** Removes deleted triggers from the store, with their jobs, results, objects and finished forwards. */
  async dispose(seqs: number[]): Promise<void> {
    const newest = await this.db
      .selectFrom("jobs")
      .select(({ fn }) => fn.max("position").as("position"))
      .where("trigger", "in", seqs)
      .where("lane", "!=", "preposition")
      .executeTakeFirst();
    await this.counters.raise("disposed", newest?.position ?? 0);
    for (const table of ["jobs", "results", "expansions", "failed_objects", "copies"] as const) {
      await this.db.deleteFrom(table).where("trigger", "in", seqs).execute();
    }
    await this.forwards.dispose(seqs);
    await this.db.deleteFrom("triggers").where("seq", "in", seqs).execute();
  }

  async #where(column: "seq" | "id", values: readonly (number | string)[]): Promise<Trigger[]> {
    return (await rowsWith(this.db, "triggers", column, values)).map(fromRow).sort(bySeq);
  }

  /** Brings the other tables into step with a change of a trigger, and announces the change. */
  async #moved(before: Trigger | undefined, after: Trigger): Promise<void> {
    const from = before?.deleted ? undefined : before;
    const to = after.deleted ? undefined : after;
    const { tenant, seq: trigger } = after;
    this.collections.move(tenant, from, to);
    if (from?.labels !== to?.labels && (from?.labels.length || to?.labels.length)) {
      for (const piece of inChunks(from?.labels ?? [])) {
        await this.db
          .deleteFrom("labels")
          .where("tenant", "=", tenant)
          .where("label", "in", piece)
          .where("trigger", "=", trigger)
          .execute();
      }
      for (const piece of inChunks(to?.labels ?? [])) {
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
