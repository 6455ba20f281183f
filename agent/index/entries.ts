import type Database from "better-sqlite3";
import { codeOf } from "../../shared/errors.js";
import { keyOfUrl, type ObjectKey, parseKey, UrlError } from "../../shared/match/url.js";
import type { Change, FolderListing, StoredEntry } from "../caches/stored-entry.js";
import { packCodes, TAGS_SCHEMA, Tags, unpackCodes } from "./tags.js";
import type { Amount, AmountOfScope, Totals } from "./totals.js";
import type { FilteredRanges } from "./trigrams.js";

/** An entry under one of its names, as the index has it. `host` is the name of its scope. */
export interface Row extends ObjectKey {
  id: string;
  /** It is null for an entry that removals must reach but not count. */
  size: number | null;
  partOf: string | null;
}

// NOCASE keeps a path's own spelling while ordering by its case-folded one, so one column serves searches with and
// without regard to case. An entry has a row for each of its names, and is counted by the row whose alias is 0.
//
// `marks` has the codes of the entry's tags. In a random sample of the rows, the fences, it has one byte more. They cut
// the table into blocks, so no search has to count rows to do that. A column for each would cost every row a byte.
export const IS_FENCE = "length(marks) & 1";
export const schema = (rowsPerFence: number) => `
  CREATE TABLE entries (
    host INTEGER NOT NULL,
    path TEXT NOT NULL COLLATE NOCASE,
    query TEXT NOT NULL,
    id TEXT NOT NULL,
    size INTEGER,
    part_of TEXT,
    alias INTEGER NOT NULL DEFAULT 0,
    marks BLOB DEFAULT (CASE WHEN random() % ${rowsPerFence} = 0 THEN x'00' END),
    PRIMARY KEY (host, path, query, id)
  ) WITHOUT ROWID;
  CREATE UNIQUE INDEX entries_by_id ON entries (id, alias);
  CREATE INDEX fences ON entries (host, path) WHERE ${IS_FENCE};
  ${TAGS_SCHEMA}
`;

/** Gives the keys under which the index files an entry. An entry whose URL is not valid has none. */
export function keysOf(entry: StoredEntry): ObjectKey[] {
  if ("names" in entry) return entry.names.map(parseKey);
  try {
    return [keyOfUrl(entry.url)];
  } catch (error) {
    // A client has sent the cache a Host header that is not a valid host, so no trigger can name this entry.
    if (error instanceof UrlError) return [];
    throw error;
  }
}

type Stored = [host: number, path: string, query: string, size: number | null, partOf: string | null];

type Sums = Amount & { host: number; parts: number; tagged: number };

const AMONG = "id IN (SELECT value FROM json_each(?))";

/** Rows are inserted or deleted together from this many on, because much of the cost of a statement is the call. */
const ROWS_AT_ONCE = 32;

/** What `Entries` keeps in memory, in a form that can be stored beside its table. */
export interface SavedTotals {
  hostsSeen: number;
  hosts: [name: string, number: number, objects: number, bytes: number, aliases: number][];
}

/** The table of what the cache holds, with running totals. The caller begins and ends the transactions. */
export class Entries {
  readonly totals: Totals = { objects: 0, bytes: 0, byScope: new Map() };
  /** The number by which rows refer to each host. A number is never used again for another host. */
  readonly #numbers = new Map<string, number>();
  readonly #names = new Map<number, string>();
  /** How many rows of each host are aliases, for the hosts that have any. */
  readonly #aliases = new Map<string, number>();
  /** The trigram filters of the hosts that have been searched for a literal. */
  readonly filtered = new Map<string, FilteredRanges>();
  #hostsSeen = 0;
  readonly #changedScopes = new Set<string>();
  readonly #tags: Tags;
  readonly #sql;

  constructor(
    readonly db: Database.Database,
    saved?: SavedTotals,
  ) {
    this.#hostsSeen = saved?.hostsSeen ?? 0;
    for (const [host, number, objects, bytes, aliases] of saved?.hosts ?? []) {
      this.#numbers.set(host, number);
      this.#names.set(number, host);
      if (aliases > 0) this.#aliases.set(host, aliases);
      this.#add(host, objects, bytes);
    }
    this.#tags = new Tags(db);
    this.#sql = {
      insert: db.prepare<[...Stored, string]>(
        "INSERT OR IGNORE INTO entries (host, path, query, size, part_of, id) VALUES (?, ?, ?, ?, ?, ?)",
      ),
      insertAlias: db.prepare<[...Stored, string, number]>(
        "INSERT OR IGNORE INTO entries (host, path, query, size, part_of, id, alias) VALUES (?, ?, ?, ?, ?, ?, ?)",
      ),
      insertMany: db.prepare<[unknown[]]>(
        `INSERT OR FAIL INTO entries (host, path, query, id, size)
        VALUES ${Array(ROWS_AT_ONCE).fill("(?, ?, ?, ?, ?)")}`,
      ),
      changed: db.prepare<[], number>("SELECT changes()").pluck(),
      delete: db.prepare<[string]>("DELETE FROM entries WHERE id = ?"),
      byId: db
        .prepare<[string], [...Stored, alias: number, marks: Buffer | null]>(
          "SELECT host, path, query, size, part_of, alias, marks FROM entries WHERE id = ?",
        )
        .raw(),
      sums: db.prepare<[string], Sums>(`SELECT host, count(*) AS objects, sum(size) AS bytes,
        count(part_of) + sum(alias) AS parts, count(nullif(length(marks), 1)) AS tagged
        FROM entries WHERE ${AMONG} GROUP BY +host`),
      mark: db.prepare<[Buffer, string]>("UPDATE entries SET marks = unhex(hex(?) || hex(marks)) WHERE id = ?"),
      marksOf: db
        .prepare<[string], [id: string, marks: Buffer]>(
          `SELECT id, marks FROM entries WHERE ${AMONG} AND length(marks) > 1`,
        )
        .raw(),
      namesIn: db
        .prepare<[{ prefix: string; length: number }], string | null>(`
          SELECT group_concat(substr(id, length(@prefix) + 1), ' ') FROM entries INDEXED BY entries_by_id
          WHERE id >= @prefix AND id < @prefix || char(127) AND length(id) = length(@prefix) + @length`)
        .pluck(),
      deleteMany: db.prepare<[string]>(`DELETE FROM entries WHERE ${AMONG}`),
      sibling: db.prepare<[Omit<Row, "host"> & { host?: number }]>(`
        SELECT 1 FROM entries WHERE host = @host AND path = @path AND query = @query
        AND path = @path COLLATE BINARY AND part_of = @partOf AND id <> @id AND alias = 0 LIMIT 1`),
    };
  }

  toSave(): SavedTotals {
    const hosts = [...this.#numbers].map(([host, number]): SavedTotals["hosts"][number] => {
      const { objects = 0, bytes = 0 } = this.totals.byScope.get(host) ?? {};
      return [host, number, objects, bytes, this.#aliases.get(host) ?? 0];
    });
    return { hostsSeen: this.#hostsSeen, hosts };
  }

  /** Gives what each scope holds that has changed since the last call. */
  takeAmounts(): AmountOfScope[] {
    const amounts = Array.from(this.#changedScopes, (scope): AmountOfScope => {
      const { objects = 0, bytes = 0 } = this.totals.byScope.get(scope) ?? {};
      return [scope, objects, bytes];
    });
    this.#changedScopes.clear();
    return amounts;
  }

  /** Removes the entries of a folder that its listing lacks, and gives the ids that only the listing has. */
  compare({ prefix, nameLength, names }: FolderListing): string[] {
    const indexed = this.#sql.namesIn.get({ prefix, length: nameLength }) ?? "";
    const [gone, unknown]: [string[], string[]] = [[], []];
    const step = nameLength + 1;
    for (let [ours, theirs] = [0, 0]; ours < indexed.length || theirs < names.length; ) {
      const [name, listed] = [indexed.slice(ours, ours + nameLength), names.slice(theirs, theirs + nameLength)];
      if (name !== listed && name !== "" && (listed === "" || name < listed)) gone.push(prefix + name);
      else {
        if (name !== listed) unknown.push(prefix + listed);
        theirs += step;
        if (name !== listed) continue;
      }
      // An entry has a row for each of its names.
      while (name !== "" && indexed.startsWith(name, ours)) ours += step;
    }
    this.#removeMany(gone);
    return unknown;
  }

  has(id: string): boolean {
    return this.#sql.byId.get(id) !== undefined;
  }

  hosts(): string[] {
    return [...this.#numbers.keys()];
  }

  /** Gives the number by which rows refer to a host, or undefined if the host has no entries. */
  numberOf(host: string): number | undefined {
    return this.#numbers.get(host);
  }

  nameOf(number: number): string {
    return this.#names.get(number) ?? "";
  }

  /** Gives the codes of the tags of those entries that have any. */
  tagsOf(ids: readonly string[]): Map<string, number[]> {
    return new Map(this.#sql.marksOf.all(JSON.stringify(ids)).map(([id, marks]) => [id, unpackCodes(marks)]));
  }

  /** Applies the changes in their order, but gathers runs of plain inserts or of deletes into single statements. */
  apply(changes: readonly Change[]): void {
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
      const keys = keysOf(change);
      const [key] = keys;
      if (!key) continue;
      const { id, size, partOf = null, tags } = change;
      if ("names" in change && change.isUncounted) {
        storeRest();
        this.#remove(id);
        this.#storeAliases(keys, { id, size: null, partOf });
      } else {
        stored.push({ host: key.host, path: key.path, query: key.query, id, size, partOf });
        if (partOf !== null || keys.length > 1 || tags) storeRest();
        else if (stored.length === ROWS_AT_ONCE) this.#storeMany(stored.splice(0));
        if (keys.length > 1) this.#storeAliases(keys.slice(1), { id, size, partOf });
      }
      if (!tags) continue;
      this.#sql.mark.run(packCodes(tags), id);
      this.#tags.add(id, tags);
    }
    storeRest();
    this.#removeMany(removed);
  }

  /**
   * Removes entries in one statement where it can. If there are slices among them, they are removed one by one, because
   * a slice lowers the count of objects only if it is its object's last. The same is done for entries with aliases.
   */
  #removeMany(ids: string[]): void {
    const list = ids.length >= ROWS_AT_ONCE ? JSON.stringify(ids) : "";
    const sums = list ? this.#sql.sums.all(list) : undefined;
    if (!sums || sums.some(({ parts }) => parts > 0)) {
      for (const id of ids) this.#remove(id);
      return;
    }
    if (sums.some(({ tagged }) => tagged > 0)) for (const [id, codes] of this.tagsOf(ids)) this.#tags.remove(id, codes);
    this.#sql.deleteMany.run(list);
    for (const { host, objects, bytes } of sums) this.#add(this.nameOf(host), -objects, -bytes);
  }

  #storeMany(rows: Row[]): void {
    const values: unknown[] = [];
    for (const row of rows) values.push(this.#admit(row), row.path, row.query, row.id, row.size);
    let stored = rows.length;
    try {
      this.#sql.insertMany.run(values);
    } catch (error) {
      if (!codeOf(error)?.startsWith("SQLITE_CONSTRAINT")) throw error;
      // One of the rows replaces an entry. The rows before it have been inserted, and the rest go one by one.
      stored = this.#sql.changed.get() ?? 0;
    }
    for (const [at, row] of rows.entries()) {
      if (at < stored) this.#count(row, 1);
      else this.#store(row);
    }
  }

  #store(row: Row): void {
    const { path, query, size, partOf, id } = row;
    const insert = () => this.#sql.insert.run(this.#admit(row), path, query, size, partOf, id).changes;
    if (insert() === 0) {
      this.#remove(id);
      insert();
    }
    this.#count(row, 1);
  }

  #storeAliases(keys: ObjectKey[], { id, size, partOf }: Omit<Row, keyof ObjectKey>): void {
    for (const [at, key] of keys.entries())
      if (this.#sql.insertAlias.run(this.#admit(key), key.path, key.query, size, partOf, id, at + 1).changes > 0)
        this.#countAlias(key.host, 1);
  }

  #remove(id: string): void {
    const found = this.#sql.byId.all(id);
    if (!found[0]) return;
    this.#sql.delete.run(id);
    this.#tags.remove(id, unpackCodes(found[0][6]));
    for (const [number, path, query, size, partOf, alias] of found) {
      const host = this.nameOf(number);
      if (alias > 0) this.#countAlias(host, -1);
      else this.#count({ host, path, query, id, size, partOf }, -1);
    }
  }

  #countAlias(host: string, sign: 1 | -1): void {
    const aliases = (this.#aliases.get(host) ?? 0) + sign;
    if (aliases > 0) this.#aliases.set(host, aliases);
    else this.#aliases.delete(host);
    this.#add(host, 0, 0);
  }

  /** Prepares for a row with this key to be inserted, and gives the number of its host. */
  #admit({ host, path, query }: ObjectKey): number {
    const ranges = this.filtered.get(host);
    ranges?.addRow(path, query);
    if (ranges?.isWorn) this.filtered.delete(host);
    const known = this.#numbers.get(host);
    if (known !== undefined) return known;
    this.#numbers.set(host, ++this.#hostsSeen);
    this.#names.set(this.#hostsSeen, host);
    return this.#hostsSeen;
  }

  /** Adds a row to the totals, or takes it off. A slice counts as an object only if its object has no other slice. */
  #count(row: Row, sign: 1 | -1): void {
    const number = this.#numbers.get(row.host);
    const objects = row.partOf === null || !this.#sql.sibling.get({ ...row, host: number }) ? sign : 0;
    this.#add(row.host, objects, sign * (row.size ?? 0));
  }

  #add(host: string, objects: number, bytes: number): void {
    const ofHost = this.totals.byScope.get(host) ?? { objects: 0, bytes: 0 };
    this.#changedScopes.add(host);
    ofHost.objects += objects;
    ofHost.bytes += bytes;
    this.totals.objects += objects;
    this.totals.bytes += bytes;
    if (ofHost.objects > 0) {
      this.totals.byScope.set(host, ofHost);
      return;
    }
    // A host without entries is forgotten, because clients can make up any number of hosts.
    this.totals.byScope.delete(host);
    if (this.#aliases.has(host)) return;
    this.#names.delete(this.#numbers.get(host) ?? 0);
    this.#numbers.delete(host);
    this.filtered.delete(host);
  }
}
