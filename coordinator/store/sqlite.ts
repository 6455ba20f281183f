import { mkdirSync } from "node:fs";
import { dirname } from "node:path";
import Database from "better-sqlite3";
import { Kysely, SqliteDialect } from "kysely";
import { ConfigError } from "../../shared/config/values.js";
import { codeOf, messageOf } from "../../shared/errors.js";
import type { Connection } from "./connection.js";
import { migrate } from "./migrations.js";
import { shortcuts } from "./plain.js";
import type { Db } from "./schema.js";

const STATEMENTS_KEPT = 1000;

/** Kysely would prepare each statement anew every time it runs. */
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

/** A second coordinator on the same file would miss the first one's jobs, so a lock beside it keeps that one out. */
function lock(file: string): Database.Database {
  const held = new Database(`${file}.lock`, { timeout: 500 });
  try {
    return held.exec("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE");
  } catch (error) {
    held.close();
    throw codeOf(error) === "SQLITE_BUSY" ? new Error("another coordinator is using it") : error;
  }
}

export async function openSqlite(file: string): Promise<Connection> {
  const opened: Database.Database[] = [];
  const closeFiles = () => {
    for (const one of opened.toReversed()) one.close();
  };
  try {
    mkdirSync(dirname(file), { recursive: true });
    opened.push(lock(file));
    const sqlite = new Database(file);
    opened.push(sqlite);
    const database = preparingOnce(sqlite);
    const db: Db = new Kysely({ dialect: new SqliteDialect({ database }) });
    await db.transaction().execute((tx) => migrate(tx, "sqlite"));
    // FULL syncs the log at each commit, which is what makes a 201 a promise.
    sqlite.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864");
    const run = (text: string, values: unknown[]) => {
      const statement = database.prepare(text);
      if (statement.reader) return statement.all(values);
      statement.run(values);
      return [];
    };
    return {
      db,
      transaction: (work) =>
        db.transaction().execute((tx) => {
          shortcuts.set(tx, run);
          return work(tx);
        }),
      close: () => db.destroy().finally(closeFiles),
    };
  } catch (error) {
    closeFiles();
    throw new ConfigError(`store: cannot open ${file}: ${messageOf(error)}`);
  }
}
