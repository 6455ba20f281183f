import { inChunks } from "../../shared/chunks.js";
import { STATES, type State } from "../../shared/trigger/trigger.js";
import type { Known } from "./known.js";
import { insertRows, run } from "./plain.js";
import type { Db, Schema } from "./schema.js";

/** Selects a collection of a tenant's triggers, by their states or by a label. An empty filter selects them all. */
export type Filter = { states?: readonly State[]; label?: string };

/** Identifies one version of a collection, for conditional requests. */
export interface Stamp {
  version: number;
  mtime: number;
}

/** The number of triggers in a collection. `state` is undefined if it is the collection of a label. */
export interface Size {
  tenant: string;
  state: State | undefined;
  size: number;
}

const LABEL = "label:";
const ALL = "all";
const LABEL_LIST = "labels";
const ANY_CHANGE = "any";
const OF_STATE = Object.fromEntries(STATES.map((state) => [state, `state:${state}`])) as Record<State, string>;
const UNFINISHED = [OF_STATE.pending, OF_STATE.active, OF_STATE.cancelling];
const GROW = `ON CONFLICT (tenant, name) DO UPDATE
  SET version = collections.version + 1, mtime = excluded.mtime, size = collections.size + excluded.size`;

/**
 * Keeps each collection's size and the time of its last change, so that a conditional request never has to read its
 * members. A transaction gathers its changes in memory, and `flush` writes them.
 */
export class Collections {
  /** By tenant and then by name, how much each collection that has changed has grown. */
  readonly #growth = new Map<string, Map<string, number>>();

  constructor(
    readonly db: Db,
    readonly known: Known | undefined,
  ) {}

  async stamp(tenant: string, { states, label }: Filter): Promise<Stamp> {
    return this.#stamp(tenant, label ? [LABEL + label] : (states?.map((state) => OF_STATE[state]) ?? [ALL]));
  }

  /** Returns a stamp that changes whenever any of the tenant's triggers changes in any way. */
  anyChange(tenant: string): Promise<Stamp> {
    return this.#stamp(tenant, [ANY_CHANGE]);
  }

  /** Counts the tenant's triggers that have not ended, including the changes that this transaction has made. */
  async unfinished(tenant: string): Promise<number> {
    const stored = this.known?.unfinished.get(tenant) ?? (await this.storedUnfinished(tenant));
    this.known?.unfinished.set(tenant, stored);
    return stored + this.#growthOfUnfinished(tenant);
  }

  /** Returns the sizes of the tenants' collections by state, and of those for `label`. Empty ones are left out. */
  async sizes(tenants: readonly string[], label?: string): Promise<Size[]> {
    const names = [...Object.values(OF_STATE), ...(label ? [LABEL + label] : [])];
    const sizes: Size[] = [];
    for (const piece of inChunks(tenants)) {
      const query = this.db.selectFrom("collections").select(["tenant", "name", "size"]).where("size", ">", 0);
      for (const { name, ...row } of await query.where("tenant", "in", piece).where("name", "in", names).execute())
        sizes.push({ ...row, state: STATES.find((state) => name === OF_STATE[state]) });
    }
    return sizes;
  }

  /** Counts the tenant's triggers that have not ended, without the changes that are still to be flushed. */
  async storedUnfinished(tenant: string): Promise<number> {
    const text = "SELECT size FROM collections WHERE tenant = ? AND name IN (?, ?, ?)";
    const rows = await run<{ size: number }>(this.db, text, [tenant, ...UNFINISHED]);
    return rows.reduce((sum, { size }) => sum + size, 0);
  }

  /** Returns a stamp that changes whenever one of the tenant's triggers gains or loses a label. */
  labelsChange(tenant: string): Promise<Stamp> {
    return this.#stamp(tenant, [LABEL_LIST]);
  }

  /** Returns a page of the labels that the tenant's triggers have, in sorted order. */
  async labels(tenant: string, after: string, limit: number): Promise<string[]> {
    const rows = await this.db
      .selectFrom("collections")
      .select("name")
      .where("tenant", "=", tenant)
      .where("name", ">", LABEL + after)
      .where("name", "<", "label;")
      .orderBy("name")
      .limit(limit)
      .execute();
    return rows.map(({ name }) => name.slice(LABEL.length));
  }

  /** Notes that a trigger has changed, and perhaps left some collections and joined others. */
  move(tenant: string, from: { state: State; labels: string[] } | undefined, to: typeof from): void {
    const growth = this.#growth.get(tenant) ?? new Map([[ANY_CHANGE, 0]]);
    this.#growth.set(tenant, growth);
    const grow = (name: string, more: number) => growth.set(name, (growth.get(name) ?? 0) + more);
    if (!from !== !to) grow(ALL, to ? 1 : -1);
    if (from && from.state !== to?.state) grow(OF_STATE[from.state], -1);
    if (to && to.state !== from?.state) grow(OF_STATE[to.state], 1);
    if (!from?.labels.length && !to?.labels.length) return;
    const [left, joined] = [new Set(from?.labels), new Set(to?.labels)];
    for (const label of new Set([...left, ...joined])) {
      if (left.has(label) === joined.has(label)) continue;
      grow(LABEL + label, joined.has(label) ? 1 : -1);
      grow(LABEL_LIST, 0);
    }
  }

  /** Writes the transaction's changes, and deletes the collections of labels that no trigger has any more. */
  async flush(): Promise<void> {
    const changed: Schema["collections"][] = [];
    for (const [tenant, growth] of this.#growth) {
      for (const [name, size] of growth) changed.push({ tenant, name, version: 1, mtime: Date.now(), size });
      const stored = this.known?.unfinished.get(tenant);
      if (stored !== undefined) this.known?.unfinished.set(tenant, stored + this.#growthOfUnfinished(tenant));
    }
    await insertRows(this.db, "collections", changed, GROW);
    for (const { tenant, name } of changed.filter((row) => row.name.startsWith(LABEL) && row.size <= 0)) {
      await this.db
        .deleteFrom("collections")
        .where("tenant", "=", tenant)
        .where("name", "=", name)
        .where("size", "=", 0)
        .execute();
    }
  }

  #growthOfUnfinished(tenant: string): number {
    const growth = this.#growth.get(tenant);
    return UNFINISHED.reduce((sum, name) => sum + (growth?.get(name) ?? 0), 0);
  }

  async #stamp(tenant: string, names: string[]): Promise<Stamp> {
    const rows = await this.db
      .selectFrom("collections")
      .select(["version", "mtime"])
      .where("tenant", "=", tenant)
      .where("name", "in", names)
      .execute();
    return {
      version: rows.reduce((sum, row) => sum + row.version, 0),
      mtime: Math.max(0, ...rows.map((row) => row.mtime)),
    };
  }
}
