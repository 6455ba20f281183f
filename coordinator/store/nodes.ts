import { sql } from "kysely";
import type { Status } from "../../shared/link/messages.js";
import type { Location } from "../../shared/policy/location.js";
import type { Announce } from "./events.js";
import { insertRows, rowsWith } from "./plain.js";
import type { Result } from "./results.js";
import { type Db, inPieces, type Schema } from "./schema.js";

/** What is kept of a node that has ever joined. */
export interface NodeRecord {
  id: string;
  instance: string;
  location: Location;
  timeZone?: string;
  tier: number;
  cache: string;
  /** As it last reported. */
  objects: number;
  bytes: number;
  tenants?: Status["tenants"];
  lastSeen: number;
}

/** A node's connection, as far as the other coordinators need to know of it. */
export interface Presence {
  coordinator: string;
  /** Names the connection. */
  link: string;
  /** As its hello says. */
  run: string;
  /** Absent until it has given one. */
  status?: Pick<Status, "unready" | "stuck">;
  /** The triggers whose local time windows it is waiting for. */
  parked: number[];
  owed: number;
}

/** A node is connected, or else has dropped and is waited for during `graceMs`. */
export interface NodeNews {
  record: NodeRecord;
  presence?: Presence;
  graceMs?: number;
}

const REPLACE = `ON CONFLICT (id) DO UPDATE
  SET connected = excluded.connected, retired = 0, detail = excluded.detail, presence = excluded.presence`;

const presenceIn = ({ presence }: Schema["nodes"]): Presence | undefined =>
  presence ? JSON.parse(presence) : undefined;

export class Nodes {
  constructor(
    readonly db: Db,
    readonly announce: Announce,
  ) {}

  /** All but the retired ones. `expected` holds from when a node connects until its grace has ended. */
  async all(): Promise<{ record: NodeRecord; presence: Presence | undefined; expected: boolean }[]> {
    const rows = await this.db.selectFrom("nodes").selectAll().where("retired", "=", 0).execute();
    return rows.map((row) => ({
      record: { id: row.id, ...JSON.parse(row.detail) },
      presence: presenceIn(row),
      expected: row.connected === 1,
    }));
  }

  async presences(ids: readonly string[]): Promise<Map<string, Presence | undefined>> {
    return new Map((await rowsWith(this.db, "nodes", "id", ids)).map((row) => [row.id, presenceIn(row)]));
  }

  async save(news: readonly NodeNews[]): Promise<void> {
    const rows = news.map(({ record: { id, ...rest }, presence, graceMs = 0 }) => ({
      id,
      connected: Number(presence !== undefined || graceMs > 0),
      retired: 0,
      reset: null,
      detail: JSON.stringify(rest),
      presence: presence ? JSON.stringify(presence) : null,
    }));
    await insertRows(this.db, "nodes", rows, REPLACE);
    for (const one of news) this.announce("node", one);
  }

  async noLongerExpect(ids: readonly string[]): Promise<void> {
    for (const piece of inPieces(ids))
      await this.db.updateTable("nodes").set({ connected: 0, presence: null }).where("id", "in", piece).execute();
  }

  /** The instance that the node last joined with, and why it has to invalidate everything, if it has. */
  async standing(id: string) {
    const [row] = await rowsWith(this.db, "nodes", "id", [id]);
    const instance: string | undefined = row && JSON.parse(row.detail).instance;
    return row && { instance, reset: row.reset ?? undefined, presence: presenceIn(row) };
  }

  async setReset(id: string, reset: string | null): Promise<void> {
    await this.db.updateTable("nodes").set({ reset }).where("id", "=", id).execute();
  }

  /** The row stays, for without it a node that came back with its data lost would be taken for a new one. */
  async retire(id: string, reset: string): Promise<void> {
    await this.db
      .updateTable("nodes")
      .set({ retired: 1, connected: 0, presence: null, reset })
      .where("id", "=", id)
      .execute();
    this.announce("retired", id);
  }

  /** Results on which a retired node is still marked as behind. */
  behindThoughRetired(limit: number): Promise<Result[]> {
    const retired = this.db.selectFrom("nodes").select("id").where("retired", "=", 1);
    const behind = this.db.selectFrom("results").selectAll().where("behind", "=", sql.lit(1));
    return behind.where("node", "in", retired).limit(limit).execute();
  }

  /** For triggers whose jobs are about to leave the log. */
  async resetThoseBehind(triggers: number[], reset: string): Promise<void> {
    const behind = this.db
      .selectFrom("results")
      .select("node")
      .where("trigger", "in", triggers)
      .where("behind", "=", 1);
    await this.db.updateTable("nodes").set({ reset }).where("id", "in", behind).execute();
  }
}
