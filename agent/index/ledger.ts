import { randomUUID } from "node:crypto";
import type Database from "better-sqlite3";
import type { Delivery, Job, JobResult, Removal, Welcome } from "../../shared/link/messages.js";
import { formatKey } from "../../shared/match/url.js";
import type { Row } from "./entries.js";

export const LEDGER_FORMAT = [
  `CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
   CREATE TABLE jobs (
     position INTEGER PRIMARY KEY,
     tenant TEXT NOT NULL,
     purge TEXT,
     objects INTEGER NOT NULL DEFAULT 0,
     bytes INTEGER NOT NULL DEFAULT 0,
     batches_done INTEGER NOT NULL DEFAULT 0,
     result TEXT,
     claimed TEXT
   );
   CREATE TABLE claims (
     position INTEGER NOT NULL,
     name TEXT NOT NULL,
     batch INTEGER,
     PRIMARY KEY (position, name)
   ) WITHOUT ROWID;`,
];

/** What the agent remembers between runs. */
export interface Facts {
  instance: string;
  log?: string;
  /** The highest position seen in that log. */
  position: number;
  /** Why everything has to be invalidated, until that has been done. */
  reset?: string;
  delivery?: Delivery;
  /** Which start of the machine the agent is running in; absent once it has stopped in order. */
  boot?: string;
}

export type Purge = Pick<Removal, "selectors" | "hosts">;

/** Names of claims. */
export type Counted = ReadonlySet<string>;
const NONE: Counted = new Set();

const entryName = (row: Row) => `=${row.id}`;
const wholeName = (part: Row) => `${formatKey(part)} ${part.partOf}`;

function prepare(db: Database.Database) {
  return {
    setFact: db.prepare<[string, string]>("INSERT OR REPLACE INTO facts VALUES (?, ?)"),
    open: db.prepare<[number, string, string | null]>(
      "INSERT OR IGNORE INTO jobs (position, tenant, purge) VALUES (?, ?, ?)",
    ),
    job: db.prepare<[number], { objects: number; bytes: number; batch: number; result: string | null }>(
      "SELECT objects, bytes, batches_done AS batch, result FROM jobs WHERE position = ?",
    ),
    doubt: db.prepare<[number, number]>("UPDATE claims SET batch = NULL WHERE position = ? AND batch = ?"),
    claim: db.prepare<[number, string, number]>("INSERT OR IGNORE INTO claims VALUES (?, ?, ?)"),
    reclaim: db.prepare<[number, number, string]>(
      "UPDATE claims SET batch = ? WHERE position = ? AND name = ? AND batch IS NULL",
    ),
    count: db.prepare<[number, number, number]>(
      "UPDATE jobs SET objects = objects + ?, bytes = bytes + ? WHERE position = ?",
    ),
    claimAll: db.prepare<[number, number, string, number]>(
      "UPDATE jobs SET objects = ?, bytes = ?, claimed = ? WHERE position = ?",
    ),
    spread: db.prepare<[number]>(
      "INSERT OR IGNORE INTO claims SELECT position, value, NULL FROM jobs, json_each(claimed) WHERE position = ?",
    ),
    confirm: db.prepare<[number]>("UPDATE jobs SET batches_done = batches_done + 1 WHERE position = ?"),
    finish: db.prepare<[string, number]>("UPDATE jobs SET result = ?, claimed = NULL WHERE position = ?"),
    unconfirmed: db
      .prepare<[number, number], string>(`
        SELECT value FROM jobs, json_each(claimed) WHERE position = ? AND purge NOT NULL
        UNION SELECT name FROM jobs JOIN claims USING (position)
        WHERE position = ? AND purge NOT NULL AND coalesce(batch, batches_done) = batches_done`)
      .pluck(),
    release: db.prepare<[number]>("DELETE FROM claims WHERE position = ?"),
    purges: db
      .prepare<[number, string], string>("SELECT purge FROM jobs WHERE position > ? AND tenant = ? AND purge NOT NULL")
      .pluck(),
  };
}

/**
 * What each job has done. An entry is claimed, and so counted, before the cache is touched; a job that is run again
 * after a crash therefore counts nothing twice, loses nothing, and leaves alone what it has already dealt with.
 */
export class Ledger {
  readonly #sql: ReturnType<typeof prepare>;
  /** The jobs that may have claimed entries which the cache has not acted on. */
  readonly #unconfirmed: Set<number>;
  readonly atomically: <T>(work: () => T) => T;

  constructor(readonly db: Database.Database) {
    this.#sql = prepare(db);
    this.#unconfirmed = new Set(db.prepare<[], number>("SELECT position FROM jobs WHERE result IS NULL").pluck().all());
    const inTransaction = db.transaction((work) => work());
    this.atomically = (work) => (db.inTransaction ? work() : inTransaction(work));
    if (!this.facts().instance) this.#remember({ instance: randomUUID() });
  }

  facts(): Facts {
    const rows = this.db.prepare<[], [string, string]>("SELECT name, value FROM facts").raw().all();
    const facts = Object.fromEntries(rows.map(([name, value]) => [name, JSON.parse(value) ?? undefined])) as Facts;
    const open = this.db.prepare<[], number | null>("SELECT max(position) FROM jobs").pluck().get();
    return { ...facts, position: Math.max(facts.position ?? 0, open ?? 0) };
  }

  /** Removals are not synced to the cache's disk, so a machine that has gone down may have undone some. */
  startRun(boot: string): void {
    const { boot: last = boot, reset } = this.facts();
    this.#remember({ boot, reset: last === boot ? reset : "the machine went down while the agent was running" });
  }

  endRun(): void {
    try {
      this.#remember({ boot: undefined });
    } finally {
      this.db.close();
    }
  }

  resultOf(position: number): JobResult | undefined {
    const result = this.#sql.job.get(position)?.result;
    return result ? JSON.parse(result) : undefined;
  }

  adopt({ log, reset, delivery }: Welcome): Facts {
    return this.atomically(() => {
      if (reset) {
        this.db.exec("DELETE FROM jobs; DELETE FROM claims");
        this.#remember({ reset, position: 0 });
      }
      this.#remember({ log, delivery });
      return this.facts();
    });
  }

  deliver(delivery: Delivery): void {
    this.#remember({ delivery });
  }

  renameLog(log: string): void {
    this.#remember({ log });
  }

  resetDone(): void {
    this.#remember({ reset: undefined });
  }

  /** Records a job, or takes it up again. Gives its result if it has one. */
  open(job: Job): JobResult | undefined {
    const purge: Purge | undefined =
      job.action === "purge" ? { selectors: job.selectors, hosts: job.hosts } : undefined;
    if (this.#sql.open.run(job.position, job.tenant, purge ? JSON.stringify(purge) : null).changes > 0)
      return undefined;
    const { result, batch } = this.#job(job.position);
    if (result) return JSON.parse(result);
    // The last batch was counted, but may not have reached the cache.
    this.#sql.doubt.run(job.position, batch);
    this.#sql.spread.run(job.position);
    return undefined;
  }

  /** What purges have counted, and have so far failed to remove. */
  counted(): Counted {
    return new Set([...this.#unconfirmed].flatMap((one) => this.#sql.unconfirmed.all(one, one)));
  }

  /** Counts the rows that neither the job nor others have counted, and gives those that it has still to act on. */
  claim(position: number, rows: readonly Row[], counted: Counted = NONE): Row[] {
    if (rows.length === 0) return [];
    this.#unconfirmed.add(position);
    return this.atomically(() => {
      const { batch } = this.#job(position);
      const isNew = (name: string) => this.#sql.claim.run(position, name, batch).changes > 0;
      let [objects, bytes] = [0, 0];
      const claimed = rows.filter((row) => {
        if (!isNew(entryName(row))) return this.#sql.reclaim.run(batch, position, entryName(row)).changes > 0;
        if (counted.has(entryName(row))) return true;
        bytes += row.size;
        if (row.partOf === null || (isNew(wholeName(row)) && !counted.has(wholeName(row)))) objects++;
        return true;
      });
      this.#sql.count.run(objects, bytes, position);
      return claimed;
    });
  }

  /** As `claim`, for a job's only batch. Its claims are written as one value, which is read only if it runs again. */
  claimAll(position: number, rows: readonly Row[], counted: Counted = NONE): Row[] {
    if (rows.length === 0 || counted.size > 0 || this.#hasClaimed(position)) return this.claim(position, rows, counted);
    this.#unconfirmed.add(position);
    const claimed = new Map(rows.map((row) => [entryName(row), row]));
    const wholes = new Set<string>();
    let [objects, bytes] = [0, 0];
    for (const row of claimed.values()) {
      bytes += row.size;
      if (row.partOf === null) objects++;
      else wholes.add(wholeName(row));
    }
    this.#sql.claimAll.run(objects + wholes.size, bytes, JSON.stringify([...claimed.keys(), ...wholes]), position);
    return [...claimed.values()];
  }

  /** The cache has acted on the rows last claimed. */
  confirm(position: number): void {
    this.#sql.confirm.run(position);
    this.#unconfirmed.delete(position);
  }

  /** A removal's counts are those of its claims; a preposition brings its own. */
  finish(position: number, given: Partial<JobResult>): JobResult {
    return this.atomically(() => {
      const { objects, bytes } = this.#job(position);
      const result: JobResult = { outcome: "done", objects, bytes, failures: [], ...given };
      this.#sql.finish.run(JSON.stringify(result), position);
      this.#sql.release.run(position);
      this.#unconfirmed.delete(position);
      return result;
    });
  }

  purgesAfter(position: number, tenant: string): Purge[] {
    return this.#sql.purges.all(position, tenant).map((purge) => JSON.parse(purge));
  }

  forgetThrough(position: number): void {
    this.atomically(() => {
      this.#remember({ position: Math.max(position, this.facts().position) });
      this.db.prepare("DELETE FROM jobs WHERE position <= ?").run(position);
      this.db.prepare("DELETE FROM claims WHERE position <= ?").run(position);
      for (const one of this.#unconfirmed) if (one <= position) this.#unconfirmed.delete(one);
    });
  }

  #hasClaimed(position: number): boolean {
    return this.#unconfirmed.has(position) || this.#job(position).objects > 0;
  }

  #job(position: number) {
    const job = this.#sql.job.get(position);
    if (!job) throw new Error(`job ${position} is not open`);
    return job;
  }

  #remember(facts: Partial<Facts>): void {
    for (const [name, value] of Object.entries(facts)) this.#sql.setFact.run(name, JSON.stringify(value ?? null));
  }
}
