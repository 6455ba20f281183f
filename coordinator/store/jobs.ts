import { randomUUID } from "node:crypto";
import { sql } from "kysely";
import type { Counters } from "./counters.js";
import type { Announce } from "./events.js";
import { insertRows } from "./plain.js";
import type { Db, Lane } from "./schema.js";

/** All that delivery needs to know of a job, but for its message. */
export interface JobHead {
  position: number;
  trigger: number;
  tenant: string;
  lane: Lane;
  /** The spec that a preposition's URLs come from. */
  spec: number | null;
}

/** The durable, ordered log of jobs. */
export class Jobs {
  constructor(
    readonly db: Db,
    readonly counters: Counters,
    readonly announce: Announce,
  ) {}

  head(): Promise<number> {
    return this.counters.last("position");
  }

  async append(job: Omit<JobHead, "position">, messageAt: (position: number) => string): Promise<number> {
    const position = await this.counters.next("position");
    const message = messageAt(position);
    await insertRows(this.db, "jobs", [{ position, trigger: job.trigger, lane: job.lane, spec: job.spec, message }]);
    this.announce("job", { position, ...job }, message);
    return position;
  }

  async message(position: number): Promise<string | undefined> {
    return (await this.db.selectFrom("jobs").select("message").where("position", "=", position).executeTakeFirst())
      ?.message;
  }

  of(trigger: number): Promise<Pick<JobHead, "position" | "lane">[]> {
    return this.db
      .selectFrom("jobs")
      .select(["position", "lane"])
      .where("trigger", "=", trigger)
      .orderBy("position")
      .execute();
  }

  /** The jobs that a node has not reported: those of active triggers, and of ended ones that it is behind on. */
  async owed(node: string, after: number, through: number, limit: number): Promise<JobHead[]> {
    const { rows } = await sql<JobHead>`
      SELECT jobs.position, jobs.trigger, triggers.tenant, jobs.lane, jobs.spec
      FROM (
        SELECT seq FROM triggers WHERE state = 'active'
        UNION SELECT trigger FROM results WHERE node = ${node} AND behind = 1
      ) AS wanted
      CROSS JOIN triggers
      CROSS JOIN jobs
      LEFT JOIN results ON results.trigger = wanted.seq AND results.node = ${node}
      WHERE triggers.seq = wanted.seq AND jobs.trigger = wanted.seq AND triggers.withdrawn = 0
        AND jobs.position > ${after} AND jobs.position <= ${through} AND jobs.position > coalesce(results.position, 0)
      ORDER BY jobs.position LIMIT ${limit}`.execute(this.db);
    return rows;
  }

  /**
   * Names the log from here on. Each start of a coordinator begins an epoch, so a store that was restored from a
   * backup differs from the one that an agent knew, even once it has grown to the same length.
   */
  async beginEpoch(): Promise<string> {
    const last = await this.db
      .selectFrom("epochs")
      .select("number")
      .orderBy("number", "desc")
      .limit(1)
      .executeTakeFirst();
    const id = randomUUID();
    await this.db
      .insertInto("epochs")
      .values({ number: (last?.number ?? 0) + 1, id, starts_after: await this.head() })
      .execute();
    this.announce("epoch", id);
    return id;
  }

  /** Whether what an agent saw in an epoch, up to a position, is part of this log. */
  async includes(epoch: string, position: number): Promise<boolean> {
    const row = await this.db
      .selectFrom("epochs")
      .leftJoin("epochs as next", (join) => join.on("next.number", "=", sql<number>`epochs.number + 1`))
      .select("next.starts_after as end")
      .where("epochs.id", "=", epoch)
      .executeTakeFirst();
    return row !== undefined && position <= (row.end ?? (await this.head()));
  }
}
