import type Database from "better-sqlite3";
import type RE2 from "re2";
import { joined } from "../../shared/chunks.js";
import { withoutDirectives } from "../../shared/match/directives.js";
import { HostList } from "../../shared/match/hosts.js";
import { formatKey, type ObjectKey, parseKey } from "../../shared/match/url.js";
import { matchingKeys } from "../../shared/selectors/matching-keys.js";
import { plan, type Step, type View } from "../../shared/selectors/plan.js";
import { EVERYTHING, SCHEMES } from "../../shared/selectors/selector.js";
import { continuesUrl, hostsLeadingTo, type Reach, type Scope, scopeName } from "../caches/reach.js";
import { AFTER_ALL_CHARACTERS, type Block, Blocks, IN_BLOCK } from "./blocks.js";
import type { Entries, Row } from "./entries.js";
import type { KeyReach } from "./keyed-jobs.js";
import { TagSearch } from "./tag-search.js";
import { bitsOfLiterals } from "./trigrams.js";

type Columns = [paths: string[], queries: string[], ids: string[], sizes: (number | null)[], parts: (string | null)[]];
type Scan = Extract<Step, { engine: RE2 }>;

const AT_ANY_PATH = "host = @host AND path IN (SELECT value FROM json_each(@paths))";
const KEYS_AND_ENTRIES = "json_each(@keys) AS wanted CROSS JOIN entries";
const PATH_LENGTH = "instr(wanted.value || '?', '?') - 1";
const AT_ANY_KEY = `host = @host AND entries.path = substr(wanted.value, 1, ${PATH_LENGTH})
  AND query = substr(wanted.value, ${PATH_LENGTH} + 1)
  AND substr(wanted.value, 1, length(entries.path)) = +entries.path COLLATE BINARY`;
/** From this many keys on, one statement for all of them is cheaper than a call for each. */
const MANY_KEYS = 8;
const COLUMNS = ["path", "query", "id", "size", "part_of"];
const AT_PATH = `SELECT ${COLUMNS} FROM entries WHERE host = ? AND path = ?`;
const AT_KEY = `${AT_PATH} AND query = ?`;
const AT_QUERIES = `${AT_PATH} AND query >= ? AND query < ?`;
const AT_PATHS = `SELECT ${COLUMNS} FROM entries WHERE host = ? AND path >= ? AND path < ?`;
const STEMS_AT_ONCE = 256;
const NEWLINE = 0x0a;
/** With more matching paths than this in a block, reading the whole block is cheaper than looking each one up. */
const MOST_LOOKUPS = 512;

/** Gives the SQL for the texts of a row that a regular expression is matched against. */
function subjects({ wholeUrl, withQuery }: View): string[] {
  const target = withQuery ? "path || query" : "path";
  return wholeUrl ? SCHEMES.map((scheme) => `'${scheme}' || @name || ${target}`) : [target];
}

/** Gives the path of each line in which the engine finds a match. It stops once it has more than `MOST_LOOKUPS`. */
function pathsFound(engine: RE2, lines: Buffer, { wholeUrl }: View): Set<string> {
  const paths = new Set<string>();
  for (let from = 0; from < lines.length && paths.size <= MOST_LOOKUPS; ) {
    engine.lastIndex = from;
    const found = engine.exec(lines);
    if (!found) break;
    const start = found.index === 0 ? 0 : lines.lastIndexOf(NEWLINE, found.index - 1) + 1;
    const end = lines.indexOf(NEWLINE, found.index);
    from = end < 0 ? lines.length : end + 1;
    const line = lines.toString("latin1", start, end < 0 ? undefined : end);
    paths.add(line.slice(wholeUrl ? line.indexOf("/", "https://".length) : 0).replace(/\?.*/, ""));
  }
  return paths;
}

/** Runs plans over the entries table, a block at a time, so that the caller can do other work in between. */
export class IndexSearch {
  readonly #statements = new Map<string, Database.Statement>();
  readonly blocks: Blocks;
  readonly #tagSearch: TagSearch;

  constructor(
    readonly entries: Entries,
    rowsPerRange?: number,
  ) {
    this.blocks = new Blocks(entries, rowsPerRange);
    this.#tagSearch = new TagSearch(entries);
  }

  /**
   * Gives the rows that a reach matches, in batches. A batch may be empty, and a row comes once for each step that
   * finds it.
   */
  *find({ keys, stems, anyDirectives, selectors, hosts, scopes, further = [], tags }: Reach): Generator<Row[]> {
    if (keys.length > 0) yield this.#atKeys(keys.map(parseKey), anyDirectives);
    for (let from = 0; from < stems.length; from += STEMS_AT_ONCE)
      yield stems
        .slice(from, from + STEMS_AT_ONCE)
        .flatMap((stem) => this.#beginningWith(parseKey(stem), anyDirectives));
    for (const scope of selectors.length > 0 ? scopes : []) {
      const aim = { on: this.#hostsIn(scope, hosts), terms: scope.terms, isShared: "name" in scope };
      if (aim.on.length > 0) yield* this.run(plan(scope.isWhole ? [EVERYTHING] : selectors, hosts, aim), scope);
    }
    for (const part of further) yield* this.find(part);
    if (tags) yield* this.#tagSearch.find(tags);
  }

  /** Gives the rows of each of these reaches. The keys of many short ones are looked up together. */
  findByKeys(reaches: readonly KeyReach[]): Row[][] {
    const shared = new Map<string, Row[]>();
    const isShared = ({ anyDirectives }: KeyReach) => reaches.length > 1 && !anyDirectives;
    for (const reach of reaches) for (const key of isShared(reach) ? reach.keys : []) shared.set(key, []);
    for (const row of this.#atKeys(Array.from(shared.keys(), parseKey))) shared.get(formatKey(row))?.push(row);
    return reaches.map((reach) => {
      const { keys, stems, anyDirectives } = reach;
      const ofKeys = isShared(reach)
        ? keys.map((key) => shared.get(key) ?? [])
        : [this.#atKeys(keys.map(parseKey), anyDirectives)];
      return joined([...ofKeys, ...stems.map((stem) => this.#beginningWith(parseKey(stem), anyDirectives))]);
    });
  }

  /** Does what `find` does for several reaches. The rows of those that only name keys come in one batch. */
  *findEach(reaches: readonly Reach[]): Generator<Row[]> {
    const isShort = ({ selectors, tags, further }: Reach) => selectors.length === 0 && !tags && !further?.length;
    yield reaches.filter(isShort).flatMap((reach) => [...this.find(reach)].flat());
    for (const reach of reaches) if (!isShort(reach)) yield* this.find(reach);
  }

  *run(steps: readonly Step[], scope: Scope = { suffix: "" }): Generator<Row[]> {
    for (const step of steps) {
      if (step.kind === "exact") yield this.#atKeys(step.keys);
      else yield* this.#inScope(step, scopeName(scope, step.host));
    }
  }

  /** Gives every row in batches, whichever tenant it belongs to. */
  *all(): Generator<Row[]> {
    for (const scope of this.entries.hosts())
      for (const block of this.blocks.withPrefix(scope, "/")) yield this.#rowsIn(block);
  }

  #atKeys(keys: ObjectKey[], anyDirectives = false): Row[] {
    if (anyDirectives) return this.#withAnyDirectives(keys);
    if (keys.length < MANY_KEYS) return keys.flatMap((key) => this.#exact(key));
    const byHost = new Map<string, ObjectKey[]>();
    for (const key of keys) if (!byHost.get(key.host)?.push(key)) byHost.set(key.host, [key]);
    const rowsOn = ([host, own]: [string, ObjectKey[]]) =>
      this.#manyRows(
        AT_ANY_KEY,
        host,
        { keys: JSON.stringify(own.map(({ path, query }) => path + query)) },
        KEYS_AND_ENTRIES,
      );
    return joined([...byHost].map(rowsOn));
  }

  #exact({ host, path, query }: ObjectKey): Row[] {
    return this.entries.numberOf(host) ? this.#at(host, path, query).filter((row) => row.path === path) : [];
  }

  /** Reads the rows of each path once, however many of the keys have it. */
  #withAnyDirectives(keys: ObjectKey[]): Row[] {
    const bare = ({ host, path, query }: ObjectKey) => host + path + withoutDirectives(query);
    const wanted = new Set(keys.map(bare));
    const paths = new Map(keys.map((key) => [key.host + key.path, key]));
    return [...paths.values()].flatMap(({ host, path }) =>
      this.entries.numberOf(host)
        ? this.#at(host, path).filter((row) => row.path === path && wanted.has(bare(row)))
        : [],
    );
  }

  #beginningWith({ host, path, query }: ObjectKey, anyDirectives = false): Row[] {
    if (!this.entries.numberOf(host)) return [];
    const from = anyDirectives ? "?" : query;
    const rows = query
      ? this.#rows(AT_QUERIES, host, path, from, from + AFTER_ALL_CHARACTERS)
      : this.#rows(AT_PATHS, host, path, path + AFTER_ALL_CHARACTERS);
    const begins = (text: string, stem: string) => text.startsWith(stem) && !continuesUrl(text.slice(stem.length));
    const bare = path + withoutDirectives(query);
    return rows.filter(
      (row) =>
        begins(row.path + row.query, path + query) ||
        (anyDirectives && begins(row.path + withoutDirectives(row.query), bare)),
    );
  }

  /** Gives the hosts that lead to entries in a scope. A wildcard is replaced by the hosts under it that have any. */
  #hostsIn(scope: Scope, hosts: string[]): string[] {
    const list = new HostList(hosts);
    if (!("name" in scope) && list.wildcards.length > 0)
      return this.entries.hosts().flatMap(hostsLeadingTo(scope, hosts));
    return ("name" in scope ? scope.hosts : list.plain).filter((host) => this.entries.numberOf(scopeName(scope, host)));
  }

  /** Runs one step in one scope. The step's tests see the host that the step is for, and not the scope's name. */
  *#inScope(step: Exclude<Step, { kind: "exact" }>, scope: string): Generator<Row[]> {
    if (step.kind === "paths") {
      yield step.paths
        .flatMap((path) => this.#at(scope, path))
        .filter((row) => step.matches({ ...row, host: step.host }));
      return;
    }
    if (step.kind === "literal") {
      const bits = bitsOfLiterals(step.literals, step.view.wholeUrl ? step.host : undefined);
      for (const block of this.blocks.withTrigrams(scope, bits)) yield this.#scan(step, block);
      return;
    }
    for (const block of this.blocks.withPrefix(scope, "prefix" in step ? step.prefix : "/")) {
      if (step.kind === "filter") yield this.#rowsIn(block).filter((row) => step.matches({ ...row, host: step.host }));
      else if (step.kind !== "range") yield this.#scan(step, block);
      else if (step.tests.some(({ takesAllUnder }) => takesAllUnder === step.prefix)) yield this.#rowsIn(block);
      else yield matchingKeys(step.tests, this.#rowsIn(block));
    }
  }

  /** Finds a block's matching rows. SQLite joins the candidates into one text, which re2 then searches in one pass. */
  #scan(step: Scan, block: Block): Row[] {
    const texts = subjects(step.view);
    // A literal's own "%" and "_" act as wildcards, which only lets more candidates through. A leading slash is
    // dropped, because LIKE stops to compare at each occurrence of the first character, and paths have many slashes.
    const likes =
      step.kind === "literal" ? step.literals.map((text) => `%${text.slice(0, 1000).replace(/^\//, "")}%`) : [];
    const filter = likes.map((_, at) => ` AND (${texts.map((text) => `${text} LIKE @${at}`).join(" OR ")})`).join("");
    const sql = `SELECT CAST(group_concat(${texts.join(" || '\n' || ")}, '\n') AS BLOB)
      FROM entries WHERE ${IN_BLOCK}${filter}`;
    const lines = this.#prepare(sql)
      .pluck()
      .get({ ...this.blocks.bound(block), name: step.host, ...likes }) as Buffer | null;
    const paths = lines ? [...pathsFound(step.engine, lines, step.view)] : [];
    if (paths.length === 0) return [];
    const rows =
      paths.length > MOST_LOOKUPS
        ? this.#rowsIn(block)
        : this.#manyRows(AT_ANY_PATH, block.host, { paths: JSON.stringify(paths) });
    const [first] = step.tests;
    // The step's engine stands for all of its tests, which share one view.
    return first ? matchingKeys([{ ...first, engine: step.engine }], rows) : [];
  }

  #rowsIn({ host, after, last }: Block): Row[] {
    return this.#manyRows(IN_BLOCK, host, { after, last });
  }

  /** Reads rows column by column, because making each row in the addon takes twice as long. */
  #manyRows(where: string, host: string, values: Record<string, string>, from = "entries"): Row[] {
    const sql = `SELECT ${COLUMNS.map((column) => `json_group_array(entries.${column})`)} FROM ${from} WHERE ${where}`;
    const columns = this.#prepare(sql)
      .raw()
      .get({ ...values, host: this.entries.numberOf(host) ?? 0 }) as string[];
    const [paths, queries, ids, sizes, parts] = columns.map((text) => JSON.parse(text)) as Columns;
    return paths.map((path, at) => {
      return {
        host,
        path,
        query: queries[at] ?? "",
        id: ids[at] ?? "",
        size: sizes[at] ?? null,
        partOf: parts[at] ?? null,
      };
    });
  }

  /** Gives the rows that have this path in upper or lower case, and this query if one is given. */
  #at(host: string, path: string, query?: string): Row[] {
    return query === undefined ? this.#rows(AT_PATH, host, path) : this.#rows(AT_KEY, host, path, query);
  }

  #rows(sql: string, host: string, ...values: string[]): Row[] {
    const found = this.#prepare(sql)
      .raw()
      .all(this.entries.numberOf(host) ?? 0, ...values);
    return (found as [string, string, string, number | null, string | null][]).map(
      ([path, query, id, size, partOf]) => {
        return { host, path, query, id, size, partOf };
      },
    );
  }

  #prepare(sql: string): Database.Statement {
    const known = this.#statements.get(sql);
    if (known) return known;
    const statement = this.entries.db.prepare(sql);
    this.#statements.set(sql, statement);
    return statement;
  }
}
