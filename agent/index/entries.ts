import { rmSync } from "node:fs";
import Database from "better-sqlite3";
import { codeOf } from "../../shared/errors.js";
import { keyOfUrl, type ObjectKey, UrlError } from "../../shared/match/url.js";
import type { CacheEntry } from "../caches/cache.js";

/** An entry that was stored, or the id of one that was removed. */
export type Change = CacheEntry | string;

export interface Row extends ObjectKey {
  id: string;
  size: number;
  partOf: string | null;
}

export interface Amount {
  objects: number;
  bytes: number;
}

export interface Totals extends Amount {
  /** Only the hosts that have entries. */
  byHost: Map<string, Amount>;
}

// NOCASE keeps a path's own spelling while ordering by its folded one, so one column serves both kinds of search.
// Fences are a random sample of the rows. They cut the table into blocks, and no search has to count rows to do that.
const schema = (rowsPerFence: number) => `
  CREATE TABLE entries (
    host INTEGER NOT NULL,
    path TEXT NOT NULL COLLATE NOCASE,
    query TEXT NOT NULL,
    id TEXT NOT NULL,
    size INTEGER NOT NULL,
    part_of TEXT,
    fence INTEGER DEFAULT (random() % ${rowsPerFence} = 0),
    PRIMARY KEY (host, path, query, id)
  ) WITHOUT ROWID;
  CREATE UNIQUE INDEX entries_by_id ON entries (id);
  CREATE INDEX fences ON entries (host, path) WHERE fence;
  PRAGMA user_version = 3;
`;

export function keyOrNothing(url: string): ObjectKey | undefined {
  try {
    return keyOfUrl(url);
  } catch (error) {
    // No trigger can name it: a client has sent the cache a Host header that is no host.
    if (error instanceof UrlError) return undefined;
    throw error;
  }
}

type Stored = [host: number, path: string, query: string, size: number, partOf: string | null];

type Sums = Amount & { host: number; parts: number };

const AMONG = "id IN (SELECT value FROM json_each(?))";

/** Much of the cost of an insert or a delete is the call. */
const ROWS_AT_ONCE = 32;

/** The table of what the cache holds. It is made anew from the cache at each start, so it needs no durability. */
export class Entries {
  readonly db: Database.Database;
  readonly totals: Totals = { objects: 0, bytes: 0, byHost: new Map() };
  /** A row has its host as a number, which is never used for another. */
  readonly #numbers = new Map<string, number>();
  readonly #names = new Map<number, string>();
  #hostsSeen = 0;
  readonly #sql;
  readonly #applyAll: (changes: readonly Change[]) => void;

  constructor(file: string, rowsPerFence = 512) {
    rmSync(file, { force: true });
    const db = new Database(file);
    this.db = db;
    // Large pages, since a scan reads each with a system call.
    db.exec("PRAGMA page_size = 16384; PRAGMA cache_size = -24576; PRAGMA temp_store = MEMORY");
    // A write that fails has the file made anew, so it needs no journal to undo it.
    db.unsafeMode(true).exec("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA locking_mode = EXCLUSIVE");
    db.unsafeMode(false).exec(schema(rowsPerFence));
    this.#sql = {
      insert: db.prepare<[...Stored, string]>(
        "INSERT OR IGNORE INTO entries (host, path, query, size, part_of, id) VALUES (?, ?, ?, ?, ?, ?)",
      ),
      insertMany: db.prepare<[unknown[]]>(
        `INSERT OR FAIL INTO entries (host, path, query, id, size) VALUES ${Array(ROWS_AT_ONCE).fill("(?, ?, ?, ?, ?)")}`,
      ),
      changed: db.prepare<[], number>("SELECT changes()").pluck(),
      delete: db.prepare<[string]>("DELETE FROM entries WHERE id = ?"),
      byId: db.prepare<[string], Stored>("SELECT host, path, query, size, part_of FROM entries WHERE id = ?").raw(),
      sums: db.prepare<[string], Sums>(`SELECT host, count(*) AS objects, sum(size) AS bytes, count(part_of) AS parts
        FROM entries WHERE ${AMONG} GROUP BY +host`),
      deleteMany: db.prepare<[string]>(`DELETE FROM entries WHERE ${AMONG}`),
      sibling: db.prepare<[Omit<Row, "host"> & { host?: number }]>(`
        SELECT 1 FROM entries WHERE host = @host AND path = @path AND query = @query
        AND path = @path COLLATE BINARY AND part_of = @partOf AND id <> @id LIMIT 1`),
    };
    this.#applyAll = db.transaction((changes: readonly Change[]) => this.#applyInOrder(changes));
  }

  apply(changes: readonly Change[]): void {
    this.#applyAll(changes);
  }

  hosts(): string[] {
    return [...this.#numbers.keys()];
  }

  /** Undefined for a host that has no entries. */
  numberOf(host: string): number | undefined {
    return this.#numbers.get(host);
  }

  #applyInOrder(changes: readonly Change[]): void {
    const [stored, removed]: [Row[], string[]] = [[], []];
    const storeRest = () => {
      for (const row of stored.splice(0)) this.#store(row);
    };
    for (const change of changes) {
      if (typeof change === "string") {
        storeRest();
        removed.push(change);
        continue;
      }
      if (removed.length > 0) this.#removeMany(removed.splice(0));
      const key = keyOrNothing(change.url);
      if (!key) continue;
      const { id, size, partOf = null } = change;
      stored.push({ host: key.host, path: key.path, query: key.query, id, size, partOf });
      if (partOf !== null) storeRest();
      else if (stored.length === ROWS_AT_ONCE) this.#storeMany(stored.splice(0));
    }
    storeRest();
    this.#removeMany(removed);
  }

  /** Slices go one by one, since each counts only if it is the last of its object. */
  #removeMany(ids: string[]): void {
    const list = JSON.stringify(ids);
    const sums = ids.length >= ROWS_AT_ONCE ? this.#sql.sums.all(list) : undefined;
    if (!sums || sums.some(({ parts }) => parts > 0)) {
      for (const id of ids) this.#remove(id);
      return;
    }
    this.#sql.deleteMany.run(list);
    for (const { host, objects, bytes } of sums) this.#add(this.#names.get(host) ?? "", -objects, -bytes);
  }

  #storeMany(rows: Row[]): void {
    const values: unknown[] = [];
    for (const { host, path, query, id, size } of rows) values.push(this.#enrol(host), path, query, id, size);
    let stored = rows.length;
    try {
      this.#sql.insertMany.run(values);
    } catch (error) {
      if (!codeOf(error)?.startsWith("SQLITE_CONSTRAINT")) throw error;
      // One replaces an entry. The rows before it are in.
      stored = this.#sql.changed.get() ?? 0;
    }
    for (const [place, row] of rows.entries()) {
      if (place < stored) this.#count(row, 1);
      else this.#store(row);
    }
  }

  #store(row: Row): void {
    const { host, path, query, size, partOf, id } = row;
    const insert = () => this.#sql.insert.run(this.#enrol(host), path, query, size, partOf, id).changes;
    if (insert() === 0) {
      this.#remove(id);
      insert();
    }
    this.#count(row, 1);
  }

  #remove(id: string): void {
    const found = this.#sql.byId.get(id);
    if (!found) return;
    const [number, path, query, size, partOf] = found;
    this.#sql.delete.run(id);
    this.#count({ host: this.#names.get(number) ?? "", path, query, id, size, partOf }, -1);
  }

  #enrol(host: string): number {
    const known = this.#numbers.get(host);
    if (known !== undefined) return known;
    this.#numbers.set(host, ++this.#hostsSeen);
    this.#names.set(this.#hostsSeen, host);
    return this.#hostsSeen;
  }

  #count(row: Row, sign: 1 | -1): void {
    const number = this.#numbers.get(row.host);
    const objects = row.partOf === null || !this.#sql.sibling.get({ ...row, host: number }) ? sign : 0;
    this.#add(row.host, objects, sign * row.size);
  }

  #add(host: string, objects: number, bytes: number): void {
    const ofHost = this.totals.byHost.get(host) ?? { objects: 0, bytes: 0 };
    ofHost.objects += objects;
    ofHost.bytes += bytes;
    this.totals.objects += objects;
    this.totals.bytes += bytes;
    if (ofHost.objects > 0) {
      this.totals.byHost.set(host, ofHost);
      return;
    }
    // Clients can make up any number of hosts.
    this.totals.byHost.delete(host);
    this.#names.delete(this.#numbers.get(host) ?? 0);
    this.#numbers.delete(host);
  }
}
