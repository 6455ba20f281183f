import { sql } from "kysely";
import type { Status } from "../../shared/link/messages.js";
import type { Location } from "../../shared/policy/location.js";
import type { Result } from "./results.js";
import type { Db } from "./schema.js";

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

export class Nodes {
  constructor(readonly db: Db) {}

  /** All but the retired ones. `connected` is as of when the coordinator last ran. */
  async all(): Promise<{ record: NodeRecord; connected: boolean }[]> {
    const rows = await this.db.selectFrom("nodes").selectAll().where("retired", "=", 0).execute();
    return rows.map(({ id, connected, detail }) => ({
      record: { id, ...JSON.parse(detail) },
      connected: connected === 1,
    }));
  }

  async save({ id, ...rest }: NodeRecord, isConnected: boolean): Promise<void> {
    const columns = { connected: Number(isConnected), retired: 0, detail: JSON.stringify(rest) };
    await this.db
      .insertInto("nodes")
      .values({ id, reset: null, ...columns })
      .onConflict((conflict) => conflict.column("id").doUpdateSet(columns))
      .execute();
  }

  /** The instance that the node last joined with, and why it has to invalidate everything, if it has. */
  async standing(id: string): Promise<{ instance: string; reset: string | undefined } | undefined> {
    const row = await this.db.selectFrom("nodes").selectAll().where("id", "=", id).executeTakeFirst();
    return row && { instance: JSON.parse(row.detail).instance, reset: row.reset ?? undefined };
  }

  async setReset(id: string, reset: string | null): Promise<void> {
    await this.db.updateTable("nodes").set({ reset }).where("id", "=", id).execute();
  }

  /** The row stays, for without it a node that came back with its data lost would be taken for a new one. */
  async retire(id: string, reset: string): Promise<void> {
    await this.db.updateTable("nodes").set({ retired: 1, connected: 0, reset }).where("id", "=", id).execute();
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
