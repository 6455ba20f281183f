import type Database from "better-sqlite3";
import type { Caveats, Further, Job, JobResult, Preposition, Removal, Welcome } from "../../shared/link/messages.js";
import { formatKey } from "../../shared/match/url.js";
import { syncDatabase } from "../database.js";
import type { Row } from "./entries.js";
import { type Facts, StoredFacts } from "./facts.js";
import type { Amount } from "./totals.js";

/** The migrations of `agent.db`. */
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
  `CREATE TABLE counting_triggers (number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, at REAL NOT NULL);
   CREATE TABLE counted_by_trigger (
     trigger INTEGER NOT NULL,
     name TEXT NOT NULL,
     PRIMARY KEY (trigger, name)
   ) WITHOUT ROWID;
   CREATE TABLE further (position INTEGER PRIMARY KEY, detail TEXT NOT NULL);`,
];

/** What the ledger keeps of a purge, so that an earlier preposition can leave out what the purge has matched. */
export type Purge = Pick<Removal, "position" | "selectors" | "hosts">;

/** As much of a job as the ledger records. */
type Recorded = Pick<Job, "position" | "tenant" | "hosts"> &
  (Pick<Removal, "action" | "selectors"> | Pick<Preposition, "action">);

/** The names of the claims that other jobs have counted, and that this job must therefore not count again. */
export type Counted = Pick<ReadonlySet<string>, "has" | "size">;
const NONE: Counted = new Set();

/** Gives the name of the claim on one entry. */
const entryName = (row: Row) => `=${row.id}`;
/** Gives the name of the claim on the object that a slice belongs to, by which its slices count as one object. */
const objectName = (part: Row) => `${formatKey(part)} ${part.partOf}`;

function prepare(db: Database.Database) {
  return {
    open: db.prepare<[number, string, string | null, number, number, string | null]>(
      "INSERT OR IGNORE INTO jobs (position, tenant, purge, objects, bytes, claimed) VALUES (?, ?, ?, ?, ?, ?)",
    ),
    job: db.prepare<[number], { objects: number; bytes: number; batch: number; result: string | null }>(
      "SELECT objects, bytes, batches_done AS batch, result FROM jobs WHERE position = ?",
    ),
    reopenBatch: db.prepare<[number, number]>("UPDATE claims SET batch = NULL WHERE position = ? AND batch = ?"),
    claim: db.prepare<[number, number, string]>(
      "INSERT OR IGNORE INTO claims SELECT ?, value, ? FROM json_each(?) ORDER BY 2",
    ),
    hasClaims: db.prepare<[number]>("SELECT 1 FROM claims WHERE position = ? LIMIT 1"),
    claimedAmong: db
      .prepare<[string, number], string>(
        "SELECT name FROM json_each(?) CROSS JOIN claims ON position = ? AND name = value",
      )
      .pluck(),
    reclaim: db.prepare<[number, number, string]>(
      "UPDATE claims SET batch = ? WHERE position = ? AND name = ? AND batch IS NULL",
    ),
    count: db.prepare<[number, number, number]>(
      "UPDATE jobs SET objects = objects + ?, bytes = bytes + ? WHERE position = ?",
    ),
    unpackClaims: db.prepare<[number]>(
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
    deleteClaims: db.prepare<[number]>("DELETE FROM claims WHERE position = ?"),
    purges: db.prepare<[number, string], { position: number; purge: string }>(
      "SELECT position, purge FROM jobs WHERE position > ? AND tenant = ? AND purge NOT NULL",
    ),
  };
}

/**
 * The agent's durable record of what each job has counted and done. A removal goes through these steps:
 *
 * 1. `open` records the job, or gives its result if it has finished before.
 * 2. `claim` counts a batch of entries. This is written before the cache is touched.
 * 3. The caller has the cache act on the batch, and `confirm` records that it has. Steps 2 and 3 repeat.
 * 4. `finish` stores the result, and deletes the claims.
 * 5. `forgetThrough` deletes the result, once the coordinator will not send the job again.
 *
 * A job that runs again after a crash therefore loses no count of an entry that has gone, and counts nothing twice. It
 * acts again on the entries that were claimed but not confirmed, and leaves the confirmed ones alone.
 */
export class Ledger {
  readonly facts: StoredFacts;
  readonly #sql: ReturnType<typeof prepare>;
  /** The jobs that may have claimed entries which the cache has not acted on. */
  readonly #unconfirmed: Set<number>;
  /** The counts of the jobs that `openWith` has opened, and that have had no other step since. */
  readonly #counts = new Map<number, Amount>();
  /** Called when a purge is recorded. */
  onPurge: (tenant: string, purge: Purge) => void = () => {};
  readonly atomically: <T>(work: () => T) => T;

  constructor(readonly db: Database.Database) {
    this.#sql = prepare(db);
    this.#unconfirmed = new Set(db.prepare<[], number>("SELECT position FROM jobs WHERE result IS NULL").pluck().all());
    const inTransaction = db.transaction((work) => work());
    this.atomically = (work) => (db.inTransaction ? work() : inTransaction(work));
    this.facts = new StoredFacts(db);
  }

  /** Records that the removals up to this position are on the cache's disk, so none of them will be repeated. */
  setSynced(synced: number): void {
    this.atomically(() => {
      this.facts.remember({ synced, position: Math.max(synced, this.facts.read().position) });
      this.db.prepare("DELETE FROM further WHERE position <= ?").run(synced);
    });
    syncDatabase(this.db);
  }

  resultOf(position: number): JobResult | undefined {
    const result = this.#sql.job.get(position)?.result;
    return result ? JSON.parse(result) : undefined;
  }

  /**
   * Stores the epoch and the delivery of a coordinator's welcome. If the welcome orders a reset, all jobs are
   * forgotten, because their positions may be those of another job log.
   */
  adopt({ log: epoch, reset, delivery }: Welcome): Facts {
    this.atomically(() => {
      if (reset) {
        this.db.exec("DELETE FROM jobs; DELETE FROM claims; DELETE FROM further");
        this.facts.remember({ position: 0 });
        this.facts.mustReset(reset);
      }
      this.facts.remember({ log: epoch, delivery });
    });
    // The coordinator forgets that a reset is due as soon as the agent has answered.
    if (reset) syncDatabase(this.db);
    return this.facts.read();
  }

  /** Records a job, or prepares one that was interrupted to run again. It gives the job's result if it has one. */
  open(job: Recorded): JobResult | undefined {
    this.#counts.delete(job.position);
    if (this.#insert(job, { objects: 0, bytes: 0 }, null)) return undefined;
    const { result, batch } = this.#job(job.position);
    if (result) return JSON.parse(result);
    // The last batch was counted, but may not have reached the cache. Its claims lose their batch number, which lets
    // `claim` give their entries again. The claims that `openWith` wrote as one value become such rows too.
    this.#sql.reopenBatch.run(job.position, batch);
    this.#sql.unpackClaims.run(job.position);
    return undefined;
  }

  /**
   * Gives the claims that purges have counted but not confirmed. Their entries may still be in the index, where another
   * purge must remove them without counting them again.
   */
  counted(): Counted {
    if (this.#unconfirmed.size === 0) return NONE;
    return new Set([...this.#unconfirmed].flatMap((one) => this.#sql.unconfirmed.all(one, one)));
  }

  /**
   * Claims a batch of rows for a job, and gives those that the cache has still to act on. A row is counted unless this
   * job has claimed it before or it is in `counted`. A row that the job has claimed before is given again only if an
   * interrupted run left its claim unconfirmed.
   */
  claim(position: number, rows: readonly Row[], counted: Counted = NONE): Row[] {
    if (rows.length === 0) return [];
    this.#counts.delete(position);
    this.#unconfirmed.add(position);
    return this.atomically(() => {
      const { batch } = this.#job(position);
      const parts = rows.filter((row) => row.partOf !== null && row.size !== null);
      const isNew = this.#claimNames(position, batch, [...rows.map(entryName), ...parts.map(objectName)]);
      let [objects, bytes] = [0, 0];
      const claimed = rows.filter((row) => {
        if (!isNew(entryName(row))) return this.#sql.reclaim.run(batch, position, entryName(row)).changes > 0;
        if (row.size === null || counted.has(entryName(row))) return true;
        bytes += row.size;
        if (row.partOf === null || (isNew(objectName(row)) && !counted.has(objectName(row)))) objects++;
        return true;
      });
      this.#sql.count.run(objects, bytes, position);
      return claimed;
    });
  }

  /**
   * Does what `open` and `claim` do, in one statement, for a job that has only one batch. The claims are written as one
   * value, which is read only if the job does not finish at its first try. It gives nothing if the job has a result.
   */
  openWith(job: Recorded, rows: readonly Row[], counted: Counted = NONE): Row[] | undefined {
    const claimed = new Map<string, Row>();
    const [counts, slicedObjects] = [{ objects: 0, bytes: 0 }, new Set<string>()];
    for (const row of rows) claimed.set(entryName(row), row);
    for (const row of claimed.values()) {
      if (row.size === null) continue;
      counts.bytes += row.size;
      if (row.partOf === null) counts.objects++;
      else slicedObjects.add(objectName(row));
    }
    counts.objects += slicedObjects.size;
    const names = claimed.size > 0 ? JSON.stringify([...claimed.keys(), ...slicedObjects]) : null;
    if ((names && counted.size > 0) || !this.#insert(job, counts, names))
      return this.open(job) ? undefined : this.claim(job.position, rows, counted);
    this.#counts.set(job.position, counts);
    if (names) this.#unconfirmed.add(job.position);
    return [...claimed.values()];
  }

  /** Records that the cache has acted on the rows that the job claimed last. */
  confirm(position: number): void {
    this.#sql.confirm.run(position);
    this.#unconfirmed.delete(position);
  }

  /**
   * Stores a job's result and deletes its claims. A removal's counts are those of its claims, and a preposition passes
   * its own in `given`.
   */
  finish(position: number, given: Partial<JobResult>): JobResult {
    return this.atomically(() => {
      this.#counts.delete(position);
      const { objects, bytes } = this.#job(position);
      const result: JobResult = { outcome: "done", objects, bytes, failures: [], ...given };
      this.#sql.finish.run(JSON.stringify(result), position);
      this.#sql.deleteClaims.run(position);
      this.#unconfirmed.delete(position);
      return result;
    });
  }

  /** Finishes a job of `openWith`, unless it has a result already. It gives the result as JSON. */
  finishOnce(position: number, caveats: Caveats): string {
    const counts = this.#counts.get(position);
    if (!counts) return JSON.stringify(this.resultOf(position) ?? this.finish(position, caveats));
    const { objects, bytes } = counts;
    const result = JSON.stringify({ outcome: "done", objects, bytes, failures: [], ...caveats } satisfies JobResult);
    this.#sql.finish.run(result, position);
    this.#counts.delete(position);
    this.#unconfirmed.delete(position);
    return result;
  }

  /** Records what the node's own copies of a job's manifests name, since a second run may not find those copies. */
  setFurther(position: number, further: Further): void {
    this.db.prepare("INSERT OR REPLACE INTO further VALUES (?, ?)").run(position, JSON.stringify(further));
    syncDatabase(this.db);
  }

  furtherOf(position: number): Further | undefined {
    const text = this.db
      .prepare<[number], string>("SELECT detail FROM further WHERE position = ?")
      .pluck()
      .get(position);
    return text ? JSON.parse(text) : undefined;
  }

  /** Gives the tenant's purges that come after this position in the job log, and that the node has begun. */
  purgesAfter(position: number, tenant: string): Purge[] {
    return this.#sql.purges.all(position, tenant).map((row) => ({ position: row.position, ...JSON.parse(row.purge) }));
  }

  /** Deletes the jobs up to this position, which the coordinator will not send again. */
  forgetThrough(position: number): void {
    this.atomically(() => {
      const { position: seen, synced = position } = this.facts.read();
      this.facts.remember({ position: Math.max(position, seen) });
      for (const table of ["jobs", "claims"]) this.db.prepare(`DELETE FROM ${table} WHERE position <= ?`).run(position);
      this.db.prepare("DELETE FROM further WHERE position <= ?").run(Math.min(position, synced));
      for (const one of this.#unconfirmed) if (one <= position) this.#unconfirmed.delete(one);
      for (const one of this.#counts.keys()) if (one <= position) this.#counts.delete(one);
    });
  }

  /** Claims names in one statement. The function that it gives says true once for each name that was not claimed before. */
  #claimNames(position: number, batch: number, names: string[]): (name: string) => boolean {
    const [json, fresh] = [JSON.stringify(names), new Set(names)];
    for (const name of this.#sql.hasClaims.get(position) ? this.#sql.claimedAmong.all(json, position) : [])
      fresh.delete(name);
    this.#sql.claim.run(position, batch, json);
    return (name) => fresh.delete(name);
  }

  /** Records a job with what it has claimed. It gives false, and changes nothing, if the job has been recorded before. */
  #insert(job: Recorded, { objects, bytes }: Amount, claimed: string | null): boolean {
    const { position, tenant, hosts } = job;
    const selectors = job.action === "purge" ? job.selectors : undefined;
    const purge = selectors ? JSON.stringify({ selectors, hosts }) : null;
    if (this.#sql.open.run(position, tenant, purge, objects, bytes, claimed).changes === 0) return false;
    if (selectors) this.onPurge(tenant, { position, selectors, hosts });
    return true;
  }

  #job(position: number) {
    const job = this.#sql.job.get(position);
    if (!job) throw new Error(`job ${position} is not open`);
    return job;
  }
}
