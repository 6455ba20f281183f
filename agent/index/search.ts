import type Database from "better-sqlite3";
import type RE2 from "re2";
import type { Step, View } from "../../shared/match/plan.js";
import { SCHEMES } from "../../shared/match/selector.js";
import { sift } from "../../shared/match/sift.js";
import { type ObjectKey, withoutPort } from "../../shared/match/url.js";
import type { Entries, Row } from "./entries.js";

/** The rows of a host, as it is stored, whose paths come after one and no later than another. */
interface Block {
  host: string;
  after: string;
  last: string;
}

type Columns = [paths: string[], queries: string[], ids: string[], sizes: number[], parts: (string | null)[]];
type Scan = Extract<Step, { engine: RE2 }>;

const IN_BLOCK = "host = @host AND path > @after AND path <= @last";
const FENCES_PER_BLOCK = 16;
const LAST_OF_BLOCK = `SELECT path FROM entries INDEXED BY fences WHERE fence AND ${IN_BLOCK}
  ORDER BY path LIMIT 1 OFFSET ${FENCES_PER_BLOCK - 1}`;
const COLUMNS = ["path", "query", "id", "size", "part_of"];
const AT_PATH = `SELECT ${COLUMNS} FROM entries WHERE host = ? AND path = ?`;
const AT_KEY = `${AT_PATH} AND query = ?`;
const AFTER_ALL_CHARACTERS = "\x7f";
const NEWLINE = 0x0a;
/** With more hits than this in a block, reading it whole is cheaper than looking each one up. */
const MOST_LOOKUPS = 512;

/** SQL for the texts that an expression sees of a row. */
function subjects({ wholeUrl, withQuery }: View): string[] {
  const target = withQuery ? "path || query" : "path";
  return wholeUrl ? SCHEMES.map((scheme) => `'${scheme}' || @name || ${target}`) : [target];
}

/** A text just before a lower-case prefix in the table's order, with no path between the two. */
function justBefore(prefix: string): string {
  const last = prefix.charCodeAt(prefix.length - 1);
  // The order folds upper case, which comes just before "[", to lower.
  return prefix.slice(0, -1) + String.fromCharCode(last === 0x5b ? 0x40 : last - 1) + AFTER_ALL_CHARACTERS;
}

/** The path in each line that the engine finds something in; past `MOST_LOOKUPS`, not all of them. */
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

  constructor(
    readonly entries: Entries,
    readonly options: { ignoresPort: boolean },
  ) {}

  /** The matching rows. Some batches are empty, and a row that several steps find comes several times. */
  *run(steps: readonly Step[]): Generator<Row[]> {
    for (const step of steps) {
      if (step.kind === "exact") yield step.keys.flatMap((key) => this.exact(key));
      else for (const host of this.#storedAs(step.host)) yield* this.#onHost(step, host);
    }
  }

  exact({ host, path, query }: ObjectKey): Row[] {
    return this.#storedAs(host).flatMap((stored) => this.#at(stored, path, query).filter((row) => row.path === path));
  }

  /** Tests see the host that the step is for, even where the cache has stored it without its port. */
  *#onHost(step: Exclude<Step, { kind: "exact" }>, host: string): Generator<Row[]> {
    if (step.kind === "paths") {
      yield step.paths
        .flatMap((path) => this.#at(host, path))
        .filter((row) => step.matches({ ...row, host: step.host }));
      return;
    }
    for (const block of this.#blocks(host, "prefix" in step ? step.prefix : "/")) {
      if (step.kind === "filter") yield this.#rowsIn(block).filter((row) => step.matches({ ...row, host: step.host }));
      else yield step.kind === "range" ? sift(step.tests, this.#rowsIn(block)) : this.#scan(step, block);
    }
  }

  #storedAs(host: string): string[] {
    const hosts = this.options.ignoresPort && withoutPort(host) !== host ? [host, withoutPort(host)] : [host];
    return hosts.filter((one) => this.entries.numberOf(one) !== undefined);
  }

  *#blocks(host: string, prefix: string): Generator<Block> {
    const end = prefix + AFTER_ALL_CHARACTERS;
    const lastOfBlock = this.#prepare(LAST_OF_BLOCK).pluck();
    for (let after = justBefore(prefix); after !== end; ) {
      const last = (lastOfBlock.get(this.#bound({ host, after, last: end })) ?? end) as string;
      yield { host, after, last };
      after = last;
    }
  }

  #scan(step: Scan, block: Block): Row[] {
    const texts = subjects(step.view);
    // A literal's own "%" and "_" act as wildcards, which only lets more candidates through. LIKE stops at each
    // occurrence of the first character, and slashes are many.
    const likes =
      step.kind === "literal" ? step.literals.map((text) => `%${text.slice(0, 1000).replace(/^\//, "")}%`) : [];
    const filter = likes
      .map((_, place) => ` AND (${texts.map((text) => `${text} LIKE @${place}`).join(" OR ")})`)
      .join("");
    const sql = `SELECT CAST(group_concat(${texts.join(" || '\n' || ")}, '\n') AS BLOB) FROM entries WHERE ${IN_BLOCK}${filter}`;
    const lines = this.#prepare(sql)
      .pluck()
      .get({ ...this.#bound(block), name: step.host, ...likes }) as Buffer | null;
    const paths = lines ? [...pathsFound(step.engine, lines, step.view)] : [];
    const rows =
      paths.length > MOST_LOOKUPS
        ? this.#rowsIn(block)
        : paths.flatMap((path) => this.#at(block.host, path).filter((row) => row.path === path));
    const [first] = step.tests;
    // The step's engine stands for all of its tests, which have one view.
    return first ? sift([{ ...first, engine: step.engine }], rows) : [];
  }

  /** Column by column, since making each row in the addon takes twice as long. */
  #rowsIn(block: Block): Row[] {
    const sql = `SELECT ${COLUMNS.map((column) => `json_group_array(${column})`)} FROM entries WHERE ${IN_BLOCK}`;
    const columns = this.#prepare(sql).raw().get(this.#bound(block)) as string[];
    const [paths, queries, ids, sizes, parts] = columns.map((text) => JSON.parse(text)) as Columns;
    const { host } = block;
    return paths.map((path, at) => {
      return {
        host,
        path,
        query: queries[at] ?? "",
        id: ids[at] ?? "",
        size: sizes[at] ?? 0,
        partOf: parts[at] ?? null,
      };
    });
  }

  /** The rows with a path in any case, and with the query if one is given. */
  #at(host: string, path: string, query?: string): Row[] {
    const statement = this.#prepare(query === undefined ? AT_PATH : AT_KEY).raw();
    const number = this.entries.numberOf(host) ?? 0;
    const found = query === undefined ? statement.all(number, path) : statement.all(number, path, query);
    return (found as [string, string, string, number, string | null][]).map(([path, query, id, size, partOf]) => {
      return { host, path, query, id, size, partOf };
    });
  }

  #bound(block: Block) {
    return { ...block, host: this.entries.numberOf(block.host) ?? 0 };
  }

  #prepare(sql: string): Database.Statement {
    const known = this.#statements.get(sql);
    if (known) return known;
    const statement = this.entries.db.prepare(sql);
    this.#statements.set(sql, statement);
    return statement;
  }
}
