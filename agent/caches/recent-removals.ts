import { hash } from "node:crypto";
import type Database from "better-sqlite3";
import type { Removal } from "../../shared/link/messages.js";
import { keyWithoutDirectives } from "../../shared/match/directives.js";
import { formatKey, type ObjectKey, parseKey } from "../../shared/match/url.js";
import { EVERYTHING, type Selector } from "../../shared/selectors/selector.js";
import { BY_HOST, continuesUrl, type Reach, reachesScope, type Scope, scopedMatcher } from "./reach.js";
import { codesSelectedBy } from "./tags/codes.js";

/** The migrations of `recent.db`. */
export const RECENT_FORMAT = [
  `CREATE TABLE keys (key TEXT PRIMARY KEY, at REAL NOT NULL, action TEXT NOT NULL) WITHOUT ROWID;
   CREATE INDEX keys_by_time ON keys (at);
   CREATE TABLE searches (at REAL NOT NULL, action TEXT NOT NULL, hosts TEXT NOT NULL, search TEXT NOT NULL);
   CREATE TABLE notes (id TEXT PRIMARY KEY, at REAL NOT NULL, note TEXT NOT NULL) WITHOUT ROWID;`,
];

/** A purge or invalidation that a fill may have to be checked against. */
export interface RecentRemoval {
  /** When the removal came, in milliseconds on this machine's wall clock. */
  at: number;
  action: Removal["action"];
}

/** One selector of a recent removal that is not a list of keys, such as a pattern. */
interface RecentSearch extends RecentRemoval {
  hosts: string[];
  /** The selector, and the scopes in which it applies. Without scopes, it applies by host. */
  search: Selector & { scopes?: Scope[] };
  matches?: ReturnType<typeof scopedMatcher>;
}

/** Where recent removals by tag apply. Their tags are in the table of keys, each after the name of its `TaggedScopes`. */
interface TaggedScopes {
  /** When the latest of them came. */
  at: number;
  reaches(scope: string): boolean;
}

const nameOfScopes = (hosts: string[], scopes?: Scope[]) => hash("md5", JSON.stringify([hosts, scopes]), "base64url");
const tagKeys = (name: string, codes: readonly number[]) => codes.map((code) => `${name}#${code}`);

/** This character follows a stem in the table of keys, to tell it from a key. No key contains it. */
const STEM_MARK = " ";

/** Each fill is checked against at most this many searches. Older ones are taken to cover their whole hosts. */
const MOST_SEARCHES = 256;
const PRUNE_MS = 1000;

/**
 * Remembers purges and invalidations for as long as a fetch that began before them can still be stored. Such a late
 * fill may be the old content, and the removal's own search cannot have found it. So each new fill is checked against
 * these removals (promise 2 of docs/guarantees.md). They are kept on disk, because the cache goes on filling while the
 * agent restarts.
 */
export class RecentRemovals {
  /**
   * Every fill that was stored up to this time has been checked. Removals age by this time where it is behind the
   * clock, so they are kept for however long the agent was not running.
   */
  seenThrough = 0;
  /** No removal that is kept came before this time. */
  firstAt: number;
  #searches: RecentSearch[] = [];
  /** The searches beyond `MOST_SEARCHES`, widened to their whole hosts. The map's key is their hosts and scopes. */
  readonly #wholeHosts = new Map<string, RecentSearch>();
  readonly #tagged = new Map<string, TaggedScopes>();
  #hasStems: boolean;
  #mayHaveNotes: boolean;
  #latest: number;
  readonly #sql;
  readonly #atomically: (work: () => void) => void;

  constructor(
    readonly db: Database.Database,
    readonly options: { keepMs: number },
  ) {
    this.#sql = {
      addKeys: db.prepare<[number, string, string]>("INSERT OR REPLACE INTO keys SELECT value, ?, ? FROM json_each(?)"),
      addSearch: db.prepare<[number, string, string, string]>("INSERT INTO searches VALUES (?, ?, ?, ?)"),
      key: db.prepare<[string], RecentRemoval>("SELECT at, action FROM keys WHERE key = ?"),
      latestOf: db.prepare<[string], RecentRemoval>(
        "SELECT at, action FROM keys WHERE key IN (SELECT value FROM json_each(?)) ORDER BY at DESC LIMIT 1",
      ),
      note: db.prepare<[string], string>("SELECT note FROM notes WHERE id = ?").pluck(),
      setNote: db.prepare<[string, number, string]>("INSERT OR REPLACE INTO notes VALUES (?, ?, ?)"),
      dropNotes: db.prepare<[string]>("DELETE FROM notes WHERE id IN (SELECT value FROM json_each(?))"),
    };
    this.#atomically = db.transaction((work) => work());
    this.#hasStems = db.prepare("SELECT 1 FROM keys WHERE key LIKE ? LIMIT 1").get(`%${STEM_MARK}`) !== undefined;
    this.#mayHaveNotes = this.#hasNotes();
    const timeOf = (pick: "min" | "max") =>
      db
        .prepare<[], number | null>(
          `SELECT ${pick}(at) FROM (SELECT ${pick}(at) AS at FROM keys UNION SELECT at FROM searches)`,
        )
        .pluck()
        .get();
    this.firstAt = timeOf("min") ?? Number.POSITIVE_INFINITY;
    this.#latest = timeOf("max") ?? 0;
    for (const row of db
      .prepare<[], RecentRemoval & { hosts: string; search: string }>("SELECT * FROM searches ORDER BY rowid")
      .iterate()) {
      this.#keepSearch({ ...row, hosts: JSON.parse(row.hosts), search: JSON.parse(row.search) });
    }
    setInterval(() => this.#prune(), Math.max(PRUNE_MS, options.keepMs / 20)).unref();
  }

  /** True if any removal is recent enough for a fill to need checking. */
  get any(): boolean {
    return this.#latest > this.#oldestKept();
  }

  add(action: Removal["action"], reach: Reach): void {
    const { further = [], tags } = reach;
    const spellings = (key: string) =>
      key.includes("?") ? [key, formatKey(keyWithoutDirectives(parseKey(key)))] : key;
    const spelt = (some: string[]) => (reach.anyDirectives ? some.flatMap(spellings) : some);
    const [keys, stems] = [spelt(reach.keys), spelt(reach.stems)];
    // The time is rounded up, so that a fetch that began earlier in this millisecond counts as before the removal.
    const at = Date.now() + 1;
    const addKeys = () =>
      this.#sql.addKeys.run(at, action, JSON.stringify([...keys, ...stems.map((stem) => stem + STEM_MARK)]));
    const addAll = () => {
      addKeys();
      const searches: Pick<Reach, "selectors" | "hosts" | "scopes">[] = [reach, ...further];
      if (tags) {
        const named = tagKeys(nameOfScopes(tags.hosts, tags.scopes), codesSelectedBy(tags.selectors));
        this.#sql.addKeys.run(at, action, JSON.stringify(named));
        searches.push({ ...tags, selectors: [{ kind: "tags", values: [], headers: [] }] });
      }
      for (const { selectors, hosts, scopes } of searches) {
        for (const selector of selectors) {
          const search = { ...selector, scopes };
          this.#sql.addSearch.run(at, action, JSON.stringify(hosts), JSON.stringify(search));
          this.#keepSearch({ at, action, hosts, search });
        }
      }
    };
    if (reach.selectors.length + further.length === 0 && !tags) addKeys();
    else this.#atomically(addAll);
    this.#hasStems ||= stems.length > 0;
    this.firstAt = Math.min(this.firstAt, at);
    this.#latest = Math.max(this.#latest, at);
  }

  /** Gives the latest removal after `since` that covers any of an entry's keys, or the codes of its tags. */
  after(since: number, keys: readonly ObjectKey[], tags?: readonly number[]): RecentRemoval | undefined {
    const from = Math.max(since, this.#oldestKept());
    if (this.#latest <= from) return undefined;
    const covers = (one: RecentSearch) => {
      if (one.at <= from) return false;
      one.matches ??= scopedMatcher({
        selectors: [one.search],
        hosts: one.hosts,
        scopes: one.search.scopes ?? BY_HOST,
      });
      return keys.some(one.matches);
    };
    const found = [
      // The table does not say which keys came from manifests, so each is taken to stand for any delivery directives.
      ...[...new Set([...keys, ...keys.map(keyWithoutDirectives)])].map((key) => this.#byKey(key)),
      this.#searches.findLast(covers),
      ...[...this.#wholeHosts.values()].filter(covers),
      ...(tags
        ? this.#taggedAt(keys, from).map((name) => this.#sql.latestOf.get(JSON.stringify(tagKeys(name, tags))))
        : []),
    ];
    return found
      .filter((one) => one !== undefined)
      .filter(({ at }) => at > from)
      .sort((a, b) => b.at - a.at)[0];
  }

  /** Tells whether a recent removal may cover an entry with these keys, whatever tags it has. */
  mayCover(keys: readonly ObjectKey[]): boolean {
    return this.after(0, keys) !== undefined || this.#taggedAt(keys, this.#oldestKept()).length > 0;
  }

  /**
   * Gives reaches that find all the entries which a recent removal covers. It gives none if those depend on tags, or if
   * the removals have more than `mostKeys` keys.
   */
  reaches(mostKeys: number): Reach[] | undefined {
    const all = this.db
      .prepare<[number], string>("SELECT key FROM keys LIMIT ?")
      .pluck()
      .all(mostKeys + 1);
    if (this.#tagged.size > 0 || all.length > mostKeys) return undefined;
    const byScopes = new Map<string, Reach>();
    for (const { hosts, search } of [...this.#searches, ...this.#wholeHosts.values()]) {
      const [name, { scopes = BY_HOST }] = [nameOfScopes(hosts, search.scopes), search];
      if (!byScopes.get(name)?.selectors.push(search))
        byScopes.set(name, { keys: [], stems: [], selectors: [search], hosts, scopes });
    }
    const keys = all.filter((key) => key.includes("/") && !key.endsWith(STEM_MARK));
    const stems = all.filter((key) => key.endsWith(STEM_MARK)).map((stem) => stem.slice(0, -1));
    return [{ keys, stems, anyDirectives: true, selectors: [], hosts: [], scopes: [] }, ...byScopes.values()];
  }

  /** Gives what a driver has noted about one of its entries. Notes are kept for as long as the removals are. */
  note<Note>(id: string): Note | undefined {
    const text = this.#sql.note.get(id);
    return text && JSON.parse(text);
  }

  setNote(id: string, note: object): void {
    this.#mayHaveNotes = true;
    this.#sql.setNote.run(id, Date.now(), JSON.stringify(note));
  }

  dropNotes(ids: readonly string[]): void {
    if (this.#mayHaveNotes) this.#sql.dropNotes.run(JSON.stringify(ids));
  }

  dropAllNotes(): void {
    this.db.exec("DELETE FROM notes");
  }

  /** Gives the ids of the entries whose notes have this field set to true. */
  idsNotedAs(field: string): string[] {
    return this.db.prepare<[string], string>("SELECT id FROM notes WHERE note ->> ?").pluck().all(field);
  }

  #hasNotes(): boolean {
    return this.db.prepare("SELECT 1 FROM notes LIMIT 1").get() !== undefined;
  }

  #oldestKept(): number {
    return Math.max(0, Math.min(Date.now(), this.seenThrough) - this.options.keepMs);
  }

  /** Gives the names of the `TaggedScopes` that have one of the keys, and a removal after a time. */
  #taggedAt(keys: readonly ObjectKey[], from: number): string[] {
    const covers = ({ at, reaches }: TaggedScopes) => at > from && keys.some(({ host }) => reaches(host));
    return [...this.#tagged].flatMap(([name, scopes]) => (covers(scopes) ? name : []));
  }

  /** Gives the latest removal that named this key, or a stem of it. */
  #byKey(key: ObjectKey): RecentRemoval | undefined {
    const text = formatKey(key);
    if (!this.#hasStems) return this.#sql.key.get(text);
    const candidates = [text];
    for (let end = text.length; end > key.host.length; end--)
      if (!continuesUrl(text.slice(end, end + 3))) candidates.push(text.slice(0, end) + STEM_MARK);
    return this.#sql.latestOf.get(JSON.stringify(candidates));
  }

  /** Keeps a search in memory. If there are too many, the oldest is widened to its whole hosts. */
  #keepSearch(search: RecentSearch): void {
    if (search.search.kind === "tags") {
      const where = { hosts: search.hosts, scopes: search.search.scopes ?? BY_HOST };
      this.#tagged.set(nameOfScopes(where.hosts, where.scopes), { at: search.at, reaches: reachesScope(where) });
      return;
    }
    const oldest = this.#searches.push(search) > MOST_SEARCHES ? this.#searches.shift() : undefined;
    if (!oldest) return;
    const { at, action, hosts } = oldest;
    const { scopes } = oldest.search;
    this.#wholeHosts.set(JSON.stringify([hosts, scopes]), { at, action, hosts, search: { ...EVERYTHING, scopes } });
  }

  #prune(): void {
    if (this.#latest === 0 || !this.db.open) return;
    // A note may be a moment older than the removal that it is for.
    const before = this.#oldestKept() - PRUNE_MS;
    this.firstAt = Math.max(this.firstAt, before);
    this.#searches = this.#searches.filter(({ at }) => at > before);
    for (const kept of [this.#wholeHosts, this.#tagged])
      for (const [name, { at }] of kept) if (at <= before) kept.delete(name);
    try {
      for (const table of ["keys", "searches", "notes"])
        this.db.prepare(`DELETE FROM ${table} WHERE at <= ?`).run(before);
      this.#mayHaveNotes = this.#hasNotes();
      if (this.#latest < before - PRUNE_MS && !this.#mayHaveNotes) this.#latest = 0;
    } catch {
      // The disk is probably full. Old rows match nothing, and are deleted at the next try.
    }
  }
}
