import { inChunks } from "../../shared/chunks.js";
import type { Acknowledgement, Announce } from "./events.js";
import { insertRows, marks, run } from "./plain.js";
import type { Db, Lane } from "./schema.js";

/** Names one lane of one tenant. */
export const laneName = (tenant: string, lane: Lane) => `${lane} ${tenant}`;

/** For more nodes than this, an UPDATE of the rows that exist is cheaper than an INSERT that meets them. */
const FEW_NODES = 16;
const ADVANCE = `ON CONFLICT (node, tenant, lane) DO UPDATE SET position = excluded.position
  WHERE excluded.position > acknowledged.position`;

/** For each lane of each tenant, the position up to which each node has reported every job that it owed. */
export class Positions {
  readonly #byLane = new Map<string, Map<string, number>>();

  /** Gives the positions of one lane, by node. */
  in(tenant: string, lane: Lane): ReadonlyMap<string, number> | undefined {
    return this.#byLane.get(laneName(tenant, lane));
  }

  advance({ tenant, lane, position, nodes }: Acknowledgement): void {
    const positions = this.#byLane.get(laneName(tenant, lane)) ?? new Map<string, number>();
    this.#byLane.set(laneName(tenant, lane), positions);
    for (const node of nodes) positions.set(node, Math.max(position, positions.get(node) ?? 0));
  }

  forget(node: string): void {
    for (const positions of this.#byLane.values()) positions.delete(node);
  }
}

/** The table of acknowledged positions. They stand for all the reports in which a node had nothing to say. */
export class Acknowledged {
  /** What this transaction has advanced, which no coordinator has in memory yet. */
  readonly advanced = new Positions();

  constructor(
    readonly db: Db,
    readonly announce: Announce,
  ) {}

  async all(): Promise<Acknowledgement[]> {
    const rows = await this.db.selectFrom("acknowledged").selectAll().execute();
    return rows.map(({ node, ...rest }) => ({ ...rest, nodes: [node] }));
  }

  /** `known` has the positions from before this transaction. */
  async advance(acknowledgement: Acknowledgement, known: Positions): Promise<void> {
    const { tenant, lane, position, nodes } = acknowledgement;
    const before = known.in(tenant, lane);
    const isUpdated = (node: string) => nodes.length > FEW_NODES && before?.has(node);
    const rows = nodes.filter((node) => !isUpdated(node)).map((node) => ({ node, tenant, lane, position }));
    await insertRows(this.db, "acknowledged", rows, ADVANCE);
    for (const piece of inChunks(nodes.filter(isUpdated))) {
      await run(
        this.db,
        `UPDATE acknowledged SET position = ? WHERE tenant = ? AND lane = ? AND position < ? AND node IN ${marks(piece.length)}`,
        [position, tenant, lane, position, ...piece],
      );
    }
    this.advanced.advance(acknowledgement);
    this.announce("acknowledged", acknowledgement);
  }
}
