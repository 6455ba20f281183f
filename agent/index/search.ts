import type Database from "better-sqlite3";
import type RE2 from "re2";
import type { Step, View } from "../../shared/match/plan.js";
import { passes, SCHEMES } from "../../shared/match/selector.js";
import { type ObjectKey, withoutPort } from "../../shared/match/url.js";
import { ROW, type Row } from "./entries.js";

/** A place in the order of one host's rows: path, query and id. */
type Place = [string, string, string];
type Block = [host: string, ...after: Place, ...last: Place];

const IN_BLOCK = "host = ? AND (path, query, id) > (?, ?, ?) AND (path, query, id) <= (?, ?, ?)";
const AFTER_ALL_CHARACTERS = "\x7f";
const NEWLINE = 0x0a;

/** SQL for the texts that an expression sees of a row. */
function subjects({ wholeUrl, withQuery }: View): string[] {
  const target = withQuery ? "path || query" : "path";
  return wholeUrl ? SCHEMES.map((scheme) => `'${scheme}' || host || ${target}`) : [target];
}

/** The path in each line that the engine finds something in. */
function pathsFound(engine: RE2, lines: Buffer, { wholeUrl }: View): Set<string> {
  const paths = new Set<string>();
  for (let from = 0; from < lines.length; ) {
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
    readonly db: Database.Database,
    readonly options: { ignoresPort: boolean; blockRows?: number },
  ) {}

  /** The matching rows. Some batches are empty, and a row that several steps find comes several times. */
  *run(steps: readonly Step[]): Generator<Row[]> {
    for (const step of steps) {
      if (step.kind === "exact") {
        yield step.keys.flatMap((key) => this.exact(key));
        continue;
      }
      for (const host of this.#storedAs(step.host)) {
        if ("matches" in step) {
          for (const rows of this.#unfiltered(step, host))
            yield rows.filter((row) => step.matches({ ...row, host: step.host }));
          continue;
        }
        // The filters in SQL see the stored host, so they cannot stand in for a test that expects another.
        const narrowed = host === step.host || step.kind === "range" || !step.view.wholeUrl;
        for (const block of this.#blocks(host, step.kind === "range" ? step.prefix : "/")) {
          const candidates = narrowed ? this.#candidates(step, block) : this.#rows(IN_BLOCK, block);
          yield candidates.filter((row) => step.tests.some((test) => passes(test, row)));
        }
      }
    }
  }

  exact({ host, path, query }: ObjectKey): Row[] {
    return this.#storedAs(host)
      .flatMap((stored) => this.#rows("host = ? AND path = ? AND query = ?", [stored, path, query]))
      .filter((row) => row.path === path);
  }

  #storedAs(host: string): string[] {
    return this.options.ignoresPort && withoutPort(host) !== host ? [host, withoutPort(host)] : [host];
  }

  *#unfiltered(step: Extract<Step, { matches: unknown }>, host: string): Generator<Row[]> {
    if (step.kind === "paths") yield step.paths.flatMap((path) => this.#rows("host = ? AND path = ?", [host, path]));
    else for (const block of this.#blocks(host, step.prefix)) yield this.#rows(IN_BLOCK, block);
  }

  *#blocks(host: string, prefix: string): Generator<Block> {
    const end: Place = [prefix + AFTER_ALL_CHARACTERS, "", ""];
    const lastOfBlock = this.#prepare(
      `SELECT path, query, id FROM entries WHERE ${IN_BLOCK} ORDER BY path, query, id LIMIT 1 OFFSET ?`,
    ).raw();
    for (let after: Place = [prefix, "", ""]; after !== end; ) {
      const last = (lastOfBlock.get(host, ...after, ...end, (this.options.blockRows ?? 4096) - 1) ?? end) as Place;
      yield [host, ...after, ...last];
      after = last;
    }
  }

  #candidates(step: Extract<Step, { tests: unknown }>, block: Block): Row[] {
    if (step.kind === "range") return this.#rows(IN_BLOCK, block);
    const texts = subjects(step.view);
    if (step.kind === "literal") {
      // The literal's own "%" and "_" act as wildcards, which only lets more candidates through.
      const filter = texts.map((text) => `${text} LIKE ?`).join(" OR ");
      return this.#rows(`${IN_BLOCK} AND (${filter})`, [
        ...block,
        ...texts.map(() => `%${step.literal.slice(0, 1000)}%`),
      ]);
    }
    const sql = `SELECT CAST(group_concat(${texts.join(" || char(10) || ")}, char(10)) AS BLOB) FROM entries WHERE ${IN_BLOCK}`;
    const lines = this.#prepare(sql).pluck().get(block) as Buffer | null;
    if (!lines) return [];
    // The unary plus keeps the planner on the path's own key.
    const ofPath = `${IN_BLOCK.replaceAll("(path,", "(+path,")} AND path = ?`;
    return [...pathsFound(step.engine, lines, step.view)].flatMap((path) =>
      this.#rows(ofPath, [...block, path]).filter((row) => row.path === path),
    );
  }

  #rows(where: string, values: readonly string[]): Row[] {
    return this.#prepare(`SELECT ${ROW} FROM entries WHERE ${where}`).all(values) as Row[];
  }

  #prepare(sql: string): Database.Statement {
    const statement = this.#statements.get(sql) ?? this.db.prepare(sql);
    this.#statements.set(sql, statement);
    return statement;
  }
}
