import Database from "better-sqlite3";
import { codeOf, messageOf } from "../../shared/errors.js";

/** Applied in order; the file's `user_version` is the number applied. A released migration never changes. */
const MIGRATIONS = [
  `CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
   CREATE TABLE jobs (
     position INTEGER PRIMARY KEY,
     tenant TEXT NOT NULL,
     purge TEXT,
     objects INTEGER NOT NULL DEFAULT 0,
     bytes INTEGER NOT NULL DEFAULT 0,
     batches_done INTEGER NOT NULL DEFAULT 0,
     result TEXT
   );
   CREATE TABLE claims (
     position INTEGER NOT NULL,
     name TEXT NOT NULL,
     batch INTEGER,
     PRIMARY KEY (position, name)
   ) WITHOUT ROWID;`,
];

function migrate(db: Database.Database): void {
  const version = db.pragma("user_version", { simple: true }) as number;
  if (version > MIGRATIONS.length) {
    throw new Error(`it has format ${version}, from a newer release; this one reads up to ${MIGRATIONS.length}`);
  }
  db.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL");
  db.transaction(() => {
    for (const migration of MIGRATIONS.slice(version)) db.exec(migration);
    db.pragma(`user_version = ${MIGRATIONS.length}`);
  }).exclusive();
}

/** Opens the agent's own data, and holds its lock until it is closed, so that no two agents share a folder. */
export function openLedgerFile(file: string): Database.Database {
  let db: Database.Database | undefined;
  try {
    db = new Database(file, { timeout: 500 });
    db.pragma("locking_mode = EXCLUSIVE");
    migrate(db);
    return db;
  } catch (error) {
    db?.close();
    throw new Error(
      `cannot open ${file}: ${codeOf(error) === "SQLITE_BUSY" ? "another agent is using it" : messageOf(error)}`,
    );
  }
}
