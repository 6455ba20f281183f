import { randomUUID } from "node:crypto";
import { sql } from "kysely";
import type { JsonObject } from "../../shared/dialects/dialect.js";
import type { DialectName } from "../../shared/dialects/table.js";
import type { TriggerStatus } from "../../shared/trigger/status.js";
import { hasEnded } from "../../shared/trigger/trigger.js";
import type { Collections, Filter } from "./collections.js";
import type { Counters } from "./counters.js";
import { type Db, inPieces, type Schema } from "./schema.js";

export interface Trigger extends TriggerStatus {
  /** Its place in the order of creation, by which other tables refer to it. */
  seq: number;
  /** The last segment of its URL. */
  id: string;
  tenant: string;
  dialect: DialectName;
  action: string;
  labels: string[];
  /** Grows with each change. */
  version: number;
  endedAt?: number;
  /** How its objects become jobs: all at its start, or bit by bit as lists are read. */
  expansion: "none" | "running" | "ended";
  /** The position of its last job so far; 0 if it has none. */
  lastPosition: number;
  /** Its jobs are no longer to be delivered. */
  withdrawn: boolean;
  /** The uCDN no longer sees it. It is kept until its jobs are of no more use. */
  deleted: boolean;
}

export type NewTrigger = Omit<Trigger, "seq" | "id" | "version">;

function toRow({
  seq,
  id,
  tenant,
  state,
  deleted,
  withdrawn,
  endedAt,
  version,
  ...detail
}: Trigger): Schema["triggers"] {
  const flags = { deleted: Number(deleted), withdrawn: Number(withdrawn) };
  const nodes_behind = detail.totals.nodesBehind;
  return {
    seq,
    id,
    tenant,
    state,
    version,
    ...flags,
    ended_at: endedAt ?? null,
    nodes_behind,
    detail: JSON.stringify(detail),
  };
}

function fromRow({
  seq,
  id,
  tenant,
  state,
  version,
  deleted,
  withdrawn,
  ended_at,
  detail,
}: Schema["triggers"]): Trigger {
  const flags = { deleted: deleted === 1, withdrawn: withdrawn === 1 };
  return { ...JSON.parse(detail), seq, id, tenant, state, version, ...flags, endedAt: ended_at ?? undefined };
}

/** Triggers and their documents. Every write keeps the collections in step. */
export class Triggers {
  constructor(
    readonly db: Db,
    readonly counters: Counters,
    readonly collections: Collections,
    readonly changed: (trigger: Trigger) => void,
  ) {}

  /** Gives a trigger its identity. It is not stored until `insert`. */
  async identify(trigger: NewTrigger): Promise<Trigger> {
    return { ...trigger, seq: await this.counters.next("trigger"), id: randomUUID(), version: 1 };
  }

  async insert(given: Trigger, document: JsonObject): Promise<Trigger> {
    const trigger = { ...given, endedAt: hasEnded(given.state) ? given.mtime : undefined };
    await this.db.insertInto("triggers").values(toRow(trigger)).execute();
    await this.db
      .insertInto("documents")
      .values({ trigger: trigger.seq, body: JSON.stringify(document) })
      .execute();
    await this.#moved(undefined, trigger);
    return trigger;
  }

  /** Stores `after` in place of `before`, unless they are the same. */
  async update(before: Trigger, after: Trigger): Promise<Trigger> {
    if (after === before) return before;
    const mtime = Math.max(Date.now(), before.mtime);
    const trigger = {
      ...after,
      version: before.version + 1,
      mtime,
      endedAt: before.endedAt ?? (hasEnded(after.state) ? mtime : undefined),
    };
    const { seq, id, tenant, ...columns } = toRow(trigger);
    await this.db.updateTable("triggers").set(columns).where("seq", "=", seq).execute();
    if (trigger.deleted && !before.deleted) await this.db.deleteFrom("documents").where("trigger", "=", seq).execute();
    await this.#moved(before, trigger);
    return trigger;
  }

  /** By the last segment of its URL; never a deleted one. */
  async find(id: string): Promise<Trigger | undefined> {
    const row = await this.db.selectFrom("triggers").selectAll().where("id", "=", id).executeTakeFirst();
    return row && !row.deleted ? fromRow(row) : undefined;
  }

  async get(seqs: readonly number[]): Promise<Trigger[]> {
    const triggers: Trigger[] = [];
    for (const piece of inPieces(seqs)) {
      triggers.push(
        ...(await this.db.selectFrom("triggers").selectAll().where("seq", "in", piece).execute()).map(fromRow),
      );
    }
    return triggers;
  }

  async document(seq: number): Promise<JsonObject | undefined> {
    const row = await this.db.selectFrom("documents").select("body").where("trigger", "=", seq).executeTakeFirst();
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
  members(
    tenant: string,
    { states, label }: Filter,
    afterSeq: number,
    limit: number,
  ): Promise<{ seq: number; id: string }[]> {
    if (label) {
      return this.db
        .selectFrom("labels")
        .innerJoin("triggers", "triggers.seq", "labels.trigger")
        .select(["seq", "id"])
        .where("labels.tenant", "=", tenant)
        .where("label", "=", label)
        .where("trigger", ">", afterSeq)
        .orderBy("trigger")
        .limit(limit)
        .execute();
    }
    return (
      this.db
        .selectFrom("triggers")
        .select(["seq", "id"])
        .where("tenant", "=", tenant)
        .$if(states !== undefined, (query) => query.where("state", "in", states ?? []))
        .where("seq", ">", afterSeq)
        // As an expression, so that the planner does not take it for a reason to use the index by end.
        .where(sql<boolean>`deleted + 0 = 0`)
        .orderBy("seq")
        .limit(limit)
        .execute()
    );
  }

  /** Ended triggers that the uCDN still sees. */
  async endedBefore(time: number, limit: number): Promise<Trigger[]> {
    const query = this.db.selectFrom("triggers").selectAll().where("deleted", "=", 0).where("ended_at", "<", time);
    return (await query.limit(limit).execute()).map(fromRow);
  }

  /** Deleted triggers that no node is behind on, or that ended before the given time. */
  async disposable(time: number, limit: number): Promise<Trigger[]> {
    const query = this.db
      .selectFrom("triggers")
      .selectAll()
      .where("deleted", "=", 1)
      .where(({ or, eb }) => or([eb("nodes_behind", "=", 0), eb("ended_at", "<", time)]));
    return (await query.limit(limit).execute()).map(fromRow);
  }

  /** Removes all trace of deleted triggers. */
  async dispose(seqs: number[]): Promise<void> {
    for (const table of ["jobs", "results", "expansions", "failed_objects"] as const) {
      await this.db.deleteFrom(table).where("trigger", "in", seqs).execute();
    }
    await this.db.deleteFrom("triggers").where("seq", "in", seqs).execute();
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
    this.changed(after);
  }
}
