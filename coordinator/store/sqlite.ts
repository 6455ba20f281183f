import { mkdirSync } from "node:fs";
import { dirname } from "node:path";
import { type Driver, Kysely, type SqliteDatabase, SqliteDialect } from "kysely";
import Database from "../../shared/addons/sqlite.js";
import { ConfigError } from "../../shared/config/values.js";
import { codeOf, messageOf } from "../../shared/errors.js";
import type { Connection } from "./connection.js";
import { migrate } from "./migrations.js";
import { directRunners } from "./plain.js";
import type { Db } from "./schema.js";
import { makeShrinkable, shrink } from "./sqlite-space.js";
import { CommitSync } from "./sqlite-sync.js";

const STATEMENTS_KEPT = 1000;

/** Wraps a database so that it reuses prepared statements. Kysely would prepare each one anew every time it runs. */
function preparingOnce(sqlite: Database.Database) {
  const statements = new Map<string, Database.Statement>();
  return {
    close: () => sqlite.close(),
    prepare(text: string) {
      if (statements.size >= STATEMENTS_KEPT) statements.clear();
      const statement = statements.get(text) ?? sqlite.prepare(text);
      statements.set(text, statement);
      return statement;
    },
  };
}

/** Takes a lock beside the store to keep a second coordinator out, since that one would miss the first one's jobs. */
function lock(file: string): Database.Database {
  const held = new Database(`${file}.lock`, { timeout: 500 });
  try {
    return held.exec("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE");
  } catch (error) {
    held.close();
    throw codeOf(error) === "SQLITE_BUSY" ? new Error("another coordinator is using it") : error;
  }
}

/** Gives the driver too, whose lock on the one connection lets reads and transactions take turns. */
function queryBuilderOn(database: SqliteDatabase): { db: Db; driver: Driver } {
  const dialect = new SqliteDialect({ database });
  const driver = dialect.createDriver();
  dialect.createDriver = () => driver;
  return { db: new Kysely({ dialect }), driver };
}

/** Opens a SQLite store for this coordinator alone, and migrates it. */
export async function openSqlite(file: string): Promise<Connection> {
  const opened: { close(): void }[] = [];
  const closeFiles = () => {
    for (const one of opened.toReversed()) one.close();
  };
  try {
    mkdirSync(dirname(file), { recursive: true });
    opened.push(lock(file));
    const sqlite = new Database(file);
    opened.push(sqlite);
    const database = preparingOnce(sqlite);
    const { db, driver } = queryBuilderOn(database);
    await db.transaction().execute((tx) => migrate(tx, "sqlite"));
    const warnings = makeShrinkable(sqlite);
    sqlite.exec("PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 67108864");
    // A checkpoint holds up the commit that starts it, so the log may grow to 16 MB before one.
    sqlite.pragma("wal_autocheckpoint = 4000");
    const run = (text: string, values: unknown[]) => {
      const statement = database.prepare(text);
      if (statement.reader) return statement.all(values);
      statement.run(values);
      return [];
    };
    const sync = new CommitSync(sqlite);
    opened.push(sync);
    // Kysely's own transactions make a new query builder each, which costs as much as a short one's statements.
    const { db: tx } = queryBuilderOn(database);
    directRunners.set(tx, run);
    return {
      db,
      warnings,
      shrink: () => shrink(db, sqlite),
      async transaction(work, maySyncLast = false) {
        const held = await driver.acquireConnection();
        try {
          sync.beforeTransaction(maySyncLast);
          run("BEGIN", []);
          const result = await work(tx);
          run("COMMIT", []);
          sync.afterCommit();
          return result;
        } finally {
          void driver.releaseConnection(held);
          if (sqlite.inTransaction) run("ROLLBACK", []);
        }
      },
      close: () => db.destroy().finally(closeFiles),
    };
  } catch (error) {
    closeFiles();
    throw new ConfigError(`store: cannot open ${file}: ${messageOf(error)}`);
  }
}
