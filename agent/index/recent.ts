import type Database from "better-sqlite3";
import type { Removal } from "../../shared/link/messages.js";
import { matcher } from "../../shared/match/matcher.js";
import type { Selector } from "../../shared/match/selector.js";
import { formatKey, type ObjectKey, parseKey, withoutPort } from "../../shared/match/url.js";

export const RECENT_FORMAT = [
  `CREATE TABLE keys (key TEXT PRIMARY KEY, at REAL NOT NULL, action TEXT NOT NULL) WITHOUT ROWID;
   CREATE INDEX keys_by_time ON keys (at);
   CREATE TABLE searches (at REAL NOT NULL, action TEXT NOT NULL, hosts TEXT NOT NULL, search TEXT NOT NULL);
   CREATE TABLE notes (id TEXT PRIMARY KEY, at REAL NOT NULL, note TEXT NOT NULL) WITHOUT ROWID;`,
];

export type Removing = Pick<Removal, "action" | "selectors" | "hosts">;

/** `at` is on this machine's wall clock, in milliseconds. */
export interface Recall {
  at: number;
  action: Removal["action"];
}

interface Remembered extends Recall {
  hosts: string[];
  search: Selector;
  matches?: ReturnType<typeof matcher>;
}

/** Each landing is tried against this many searches at most. Older ones are taken to cover their whole hosts. */
const MOST_SEARCHES = 256;
const PRUNE_MS = 1000;

/** The purges and invalidations that a fetch which is still in flight may have begun before. They outlast a restart. */
export class RecentRemovals {
  /** All that landed up to this time has been looked at. A removal is kept however long the agent is away before that. */
  seenThrough = 0;
  #searches: Remembered[] = [];
  readonly #wholeHosts = new Map<string, Recall>();
  #latest: number;
  readonly #sql;
  readonly #atomically: (work: () => void) => void;

  constructor(
    readonly db: Database.Database,
    readonly options: { keepMs: number; ignoresPort: boolean },
  ) {
    this.#sql = {
      addKeys: db.prepare<[number, string, string]>("INSERT OR REPLACE INTO keys SELECT value, ?, ? FROM json_each(?)"),
      addSearch: db.prepare<[number, string, string, string]>("INSERT INTO searches VALUES (?, ?, ?, ?)"),
      key: db.prepare<[string], Recall>("SELECT at, action FROM keys WHERE key = ?"),
      note: db.prepare<[string], string>("SELECT note FROM notes WHERE id = ?").pluck(),
      setNote: db.prepare<[string, number, string]>("INSERT OR REPLACE INTO notes VALUES (?, ?, ?)"),
      dropNotes: db.prepare<[string]>("DELETE FROM notes WHERE id IN (SELECT value FROM json_each(?))"),
    };
    this.#atomically = db.transaction((work) => work());
    this.#latest =
      db
        .prepare<[], number | null>(
          "SELECT max(at) FROM (SELECT max(at) AS at FROM keys UNION SELECT at FROM searches)",
        )
        .pluck()
        .get() ?? 0;
    for (const row of db
      .prepare<[], Recall & { hosts: string; search: string }>("SELECT * FROM searches ORDER BY rowid")
      .iterate()) {
      this.#hold({ ...row, hosts: JSON.parse(row.hosts), search: JSON.parse(row.search) });
    }
    setInterval(() => this.#prune(), Math.max(PRUNE_MS, options.keepMs / 20)).unref();
  }

  get any(): boolean {
    return this.#latest > this.#oldestKept();
  }

  add({ action, selectors, hosts }: Removing): void {
    // Rounded up, so that a fetch that began earlier in this millisecond is earlier.
    const at = Date.now() + 1;
    const keys = selectors.flatMap((one) => (one.kind === "keys" ? one.keys.map((key) => this.#stored(key)) : []));
    this.#atomically(() => {
      this.#sql.addKeys.run(at, action, JSON.stringify(keys));
      for (const search of selectors.filter(({ kind }) => kind !== "keys")) {
        this.#sql.addSearch.run(at, action, JSON.stringify(hosts), JSON.stringify(search));
        this.#hold({ at, action, hosts, search });
      }
    });
    this.#latest = Math.max(this.#latest, at);
  }

  /** The latest removal after `since` that covers the key. */
  after(since: number, key: ObjectKey): Recall | undefined {
    const from = Math.max(since, this.#oldestKept());
    if (this.#latest <= from) return undefined;
    const covers = (one: Remembered) => {
      one.matches ??= matcher([one.search], one.hosts);
      return one.hosts.some((host) => this.#host(host) === this.#host(key.host) && one.matches?.({ ...key, host }));
    };
    const found = [
      this.#sql.key.get(this.#stored(formatKey(key))),
      this.#searches.findLast((one) => one.at > from && covers(one)),
      this.#wholeHosts.get(this.#host(key.host)),
    ];
    return found
      .filter((one) => one !== undefined)
      .filter(({ at }) => at > from)
      .sort((a, b) => b.at - a.at)[0];
  }

  /** What a cache has worked out about one of its entries, kept for as long as the removals are. */
  note<Note>(id: string): Note | undefined {
    const text = this.#sql.note.get(id);
    return text && JSON.parse(text);
  }

  setNote(id: string, note: object): void {
    this.#sql.setNote.run(id, Date.now(), JSON.stringify(note));
  }

  dropNotes(ids: readonly string[]): void {
    this.#sql.dropNotes.run(JSON.stringify(ids));
  }

  #oldestKept(): number {
    return Math.max(0, Math.min(Date.now(), this.seenThrough) - this.options.keepMs);
  }

  #host(host: string): string {
    return this.options.ignoresPort ? withoutPort(host) : host;
  }

  #stored(text: string): string {
    if (!text.includes(":")) return text;
    const key = parseKey(text);
    return formatKey({ ...key, host: this.#host(key.host) });
  }

  #hold(search: Remembered): void {
    const oldest = this.#searches.push(search) > MOST_SEARCHES ? this.#searches.shift() : undefined;
    for (const host of oldest?.hosts ?? [])
      if (oldest) this.#wholeHosts.set(this.#host(host), { at: oldest.at, action: oldest.action });
  }

  #prune(): void {
    if (this.#latest === 0 || !this.db.open) return;
    // A note may be a moment older than the removal that it is for.
    const before = this.#oldestKept() - PRUNE_MS;
    this.#searches = this.#searches.filter(({ at }) => at > before);
    try {
      for (const table of ["keys", "searches", "notes"])
        this.db.prepare(`DELETE FROM ${table} WHERE at <= ?`).run(before);
      if (this.#latest < before - PRUNE_MS && !this.db.prepare("SELECT 1 FROM notes LIMIT 1").get()) this.#latest = 0;
    } catch {
      // The disk is full. Old rows match nothing, and go at the next try.
    }
  }
}
