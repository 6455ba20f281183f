import { closeSync, fsyncSync, openSync, realpathSync } from "node:fs";
import type Database from "better-sqlite3";

/**
 * Sees to it that each commit is synced to disk. SQLite does that within the commit, unless the sync may come last. It
 * is then done as soon as the caller has acted on the commit, and before any timer or message is handled.
 */
export class CommitSync {
  #isWithinCommit: boolean | undefined;
  #log: number | undefined;
  /** After a failed sync the write-ahead log may have a hole on disk, behind which a power cut would lose all. */
  #hasFailed = false;

  constructor(readonly sqlite: Database.Database) {
    this.beforeTransaction(false);
  }

  beforeTransaction(maySyncLast: boolean): void {
    if (this.#hasFailed) this.#emptyLog();
    if (this.#isWithinCommit === !maySyncLast) return;
    this.sqlite.exec(`PRAGMA synchronous = ${maySyncLast ? "NORMAL" : "FULL"}`);
    this.#isWithinCommit = !maySyncLast;
  }

  afterCommit(): void {
    // A tick that is asked for within a promise's callback comes after all the callbacks that follow from that one.
    if (!this.#isWithinCommit) process.nextTick(() => this.#syncLog());
  }

  close(): void {
    if (this.#log !== undefined) closeSync(this.#log);
    this.#log = undefined;
  }

  #syncLog(): void {
    try {
      if (!this.sqlite.open) return;
      this.#log ??= openSync(`${realpathSync(this.sqlite.name)}-wal`, "r+");
      fsyncSync(this.#log);
    } catch {
      this.#hasFailed = true;
    }
  }

  #emptyLog(): void {
    if (this.sqlite.pragma("wal_checkpoint(TRUNCATE)", { simple: true }) !== 0)
      throw new Error("the store's log could not be synced, and cannot be emptied while another program reads it");
    this.#hasFailed = false;
  }
}
