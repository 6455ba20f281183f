import { rmSync } from "node:fs";
import Database from "better-sqlite3";
import { keyOf, type ObjectKey, parseUrl, UrlError } from "../../shared/match/url.js";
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

export const ROW = "host, path, query, id, size, part_of AS partOf";

// NOCASE keeps a path's own spelling while ordering by its folded one, so one column serves both kinds of search.
const SCHEMA = `
  CREATE TABLE entries (
    host TEXT NOT NULL,
    path TEXT NOT NULL COLLATE NOCASE,
    query TEXT NOT NULL,
    id TEXT NOT NULL,
    size INTEGER NOT NULL,
    part_of TEXT,
    PRIMARY KEY (host, path, query, id)
  ) WITHOUT ROWID;
  CREATE UNIQUE INDEX entries_by_id ON entries (id);
  PRAGMA user_version = 1;
`;

export function keyOrNothing(url: string): ObjectKey | undefined {
  try {
    return keyOf(parseUrl(url));
  } catch (error) {
    // No trigger can name it: a client has sent the cache a Host header that is no host.
    if (error instanceof UrlError) return undefined;
    throw error;
  }
}

/** The table of what the cache holds. It is made anew from the cache at each start, so it needs no durability. */
export class Entries {
  readonly db: Database.Database;
  readonly totals: Totals = { objects: 0, bytes: 0, byHost: new Map() };
  readonly #insert: Database.Statement<[string, string, string, string, number, string | null]>;
  readonly #delete: Database.Statement<[string], Row>;
  readonly #byId: Database.Statement<[string], Row>;
  readonly #sibling: Database.Statement<[Row]>;

  constructor(file: string) {
    rmSync(file, { force: true });
    this.db = new Database(file);
    this.db.exec("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF; PRAGMA locking_mode = EXCLUSIVE");
    this.db.exec(`PRAGMA cache_size = -49152; ${SCHEMA}`);
    this.#insert = this.db.prepare("INSERT OR IGNORE INTO entries VALUES (?, ?, ?, ?, ?, ?)");
    this.#delete = this.db.prepare("DELETE FROM entries WHERE id = ?");
    this.#byId = this.db.prepare(`SELECT ${ROW} FROM entries WHERE id = ?`);
    this.#sibling = this.db.prepare(`
      SELECT 1 FROM entries WHERE host = @host AND path = @path AND query = @query
      AND path = @path COLLATE BINARY AND part_of = @partOf AND id <> @id LIMIT 1`);
  }

  apply(changes: readonly Change[]): void {
    this.db.transaction(() => {
      for (const change of changes) {
        if (typeof change === "string") this.#remove(change);
        else this.#store(change);
      }
    })();
  }

  hosts(): string[] {
    return this.db.prepare<[], string>("SELECT DISTINCT host FROM entries").pluck().all();
  }

  #store({ id, url, size, partOf }: CacheEntry): void {
    const key = keyOrNothing(url);
    if (!key) return;
    const insert = () => this.#insert.run(key.host, key.path, key.query, id, size, partOf ?? null).changes;
    if (insert() === 0) {
      this.#remove(id);
      insert();
    }
    this.#count({ ...key, id, size, partOf: partOf ?? null }, 1);
  }

  #remove(id: string): void {
    const row = this.#byId.get(id);
    if (!row) return;
    this.#delete.run(id);
    this.#count(row, -1);
  }

  #count(row: Row, sign: 1 | -1): void {
    const objects = row.partOf === null || !this.#sibling.get(row) ? sign : 0;
    const ofHost = this.totals.byHost.get(row.host) ?? { objects: 0, bytes: 0 };
    for (const amount of [this.totals, ofHost]) {
      amount.objects += objects;
      amount.bytes += sign * row.size;
    }
    if (ofHost.objects === 0) this.totals.byHost.delete(row.host);
    else this.totals.byHost.set(row.host, ofHost);
  }
}
