import { sql } from "kysely";
import { inChunks } from "../../shared/chunks.js";
import type { Known } from "./known.js";
import { run } from "./plain.js";
import type { Db } from "./schema.js";
import type { Trigger } from "./trigger-record.js";

const NEVER = Number.MAX_SAFE_INTEGER;
const RELEASE = "DELETE FROM prerequisites WHERE prerequisite = ? RETURNING trigger";
const TOP = "SELECT trigger, priority FROM queue WHERE tenant = ? ORDER BY priority DESC LIMIT 1";

/** The pending triggers, indexed so that finding the next to start costs the same however many there are. */
export class Queue {
  constructor(
    readonly db: Db,
    readonly known: Known | undefined,
    /** Called when a pending trigger may have become free to start. */
    readonly unblocked: () => void,
  ) {}

  async enter({ seq, tenant, schedule: { priority, window, prerequisites } }: Trigger): Promise<void> {
    this.known?.emptyQueues.delete(tenant);
    let blocked = 0;
    for (const ids of inChunks(prerequisites)) {
      const unfinished = this.db
        .selectFrom("triggers")
        .select(["seq", sql.val(seq).as("trigger")])
        .where("id", "in", ids)
        .where("ended_at", "is", null);
      const inserted = await this.db
        .insertInto("prerequisites")
        .columns(["prerequisite", "trigger"])
        .expression(unfinished)
        .executeTakeFirst();
      blocked += Number(inserted.numInsertedOrUpdatedRows);
    }
    const times = { opens_at: window.start ?? 0, closes_at: window.end ?? NEVER };
    await this.db
      .insertInto("queue")
      .values({ trigger: seq, tenant, priority, blocked, ...times })
      .execute();
  }

  async leave({ seq }: Trigger): Promise<void> {
    await this.db.deleteFrom("queue").where("trigger", "=", seq).execute();
    await this.db.deleteFrom("prerequisites").where("trigger", "=", seq).execute();
    this.unblocked();
  }

  /** Unblocks the pending triggers that have this trigger, which has ended, as a prerequisite. */
  async release({ seq, tenant }: Trigger): Promise<void> {
    if (!(await this.top(tenant))) return;
    const freed = await run<{ trigger: number }>(this.db, RELEASE, [seq]);
    for (const seqs of inChunks(freed.map(({ trigger }) => trigger))) {
      await this.db.updateTable("queue").set({ blocked: sql`blocked - 1` }).where("trigger", "in", seqs).execute();
      this.unblocked();
    }
  }

  /** Returns one of the tenant's pending triggers that have the highest priority. */
  async top(tenant: string) {
    if (this.known?.emptyQueues.has(tenant)) return undefined;
    const [top] = await run<{ trigger: number; priority: number }>(this.db, TOP, [tenant]);
    if (!top) this.known?.emptyQueues.add(tenant);
    return top;
  }

  /** Returns pending triggers whose windows have ended or, if there are none, pending triggers that may start. */
  async due(tenant: string, now: number, limit: number): Promise<number[]> {
    const top = await this.top(tenant);
    if (!top) return [];
    const expired = await this.#of(tenant).where("closes_at", "<=", now).orderBy("closes_at").limit(limit).execute();
    const free = this.#of(tenant)
      .where("priority", "=", top.priority)
      .where("blocked", "=", 0)
      .where("opens_at", "<=", now);
    const rows =
      expired.length > 0 ? expired : await free.orderBy("opens_at").orderBy("trigger").limit(limit).execute();
    return rows.map(({ trigger }) => trigger);
  }

  /** Returns the pending trigger whose window starts last, among those with a priority above `priority`. */
  async lastToOpenAbove(tenant: string, priority: number, except: number): Promise<number | undefined> {
    const above = this.#of(tenant).where("priority", ">", priority).where("trigger", "!=", except);
    return (await above.orderBy("opens_at", "desc").limit(1).executeTakeFirst())?.trigger;
  }

  /** Returns the last time at which the window of one of the tenant's pending triggers started, or 0 if none has. */
  async lastOpened(tenant: string, now: number): Promise<number> {
    const opened = this.#of(tenant).select("opens_at").where("opens_at", "<=", now);
    return (await opened.orderBy("opens_at", "desc").limit(1).executeTakeFirst())?.opens_at ?? 0;
  }

  /** Returns the triggers that wait for this one as a prerequisite, directly or through others. */
  async dependants(seq: number): Promise<number[]> {
    const { rows } = await sql<{ seq: number }>`
      WITH RECURSIVE waiting (seq) AS (
        SELECT trigger FROM prerequisites WHERE prerequisite = ${seq}
        UNION SELECT trigger FROM prerequisites JOIN waiting ON prerequisite = waiting.seq
      ) SELECT seq FROM waiting`.execute(this.db);
    return rows.map((row) => row.seq);
  }

  #of(tenant: string) {
    return this.db.selectFrom("queue").select("trigger").where("tenant", "=", tenant);
  }
}
