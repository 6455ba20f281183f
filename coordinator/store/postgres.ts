import {
  HandleEmptyInListsPlugin,
  Kysely,
  PostgresDialect,
  type PostgresPoolClient,
  replaceWithNoncontingentExpression,
  sql,
} from "kysely";
import { ConfigError } from "../../shared/config/values.js";
import { codeOf, messageOf } from "../../shared/errors.js";
import { type Connection, type Sharing, StoreUnavailable } from "./connection.js";
import { migrate } from "./migrations.js";
import { PostgresPool } from "./postgres-pool.js";
import type { Db } from "./schema.js";

export const CHANNEL = "cit_changes";
/** "cdni" */
const WRITE_LOCK = 0x63646e69;
const CONNECTIONS = 8;

/** Without its credentials. */
export function shownUrl(url: string): string {
  const parsed = URL.parse(url);
  return parsed ? `postgres://${parsed.host}${parsed.pathname}` : "the PostgreSQL database";
}

/** Whatever the server's defaults are. Plans are kept, and one that was made for an empty table must not scan a full one. */
const SETTINGS = `
  SET default_transaction_isolation = 'read committed';
  SET idle_in_transaction_session_timeout = '15s';
  SET lock_timeout = '20s';
  SET enable_seqscan = off;
  SET jit = off;
  SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`;

async function checkEncoding(tx: Db): Promise<void> {
  const [row] = (await sql<{ server_encoding: string }>`SHOW server_encoding`.execute(tx)).rows;
  if (row?.server_encoding !== "UTF8") throw new Error(`its encoding is ${row?.server_encoding}, and must be UTF8`);
}

/** `name`, which must be of our own making, marks the connections, so that other coordinators can find and end them. */
export async function openPostgres(url: string, name: string): Promise<Connection> {
  const named = `SET application_name = 'cit ${name}'`;
  const pool = new PostgresPool(url, { size: CONNECTIONS, setUp: `${named}; ${SETTINGS}` });
  const side = new PostgresPool(url, {
    size: 1,
    setUp: `${named}; SET synchronous_commit = off; LISTEN ${CHANNEL}`,
    onNotice: () => sharing.onNotice(),
  });
  let isAway = false;
  const sharing: Sharing = {
    onNotice() {},
    async aside(text, values) {
      const { query, release } = await side.connect();
      const { rows } = await query(text, values).finally(release);
      isAway = false;
      return rows;
    },
    giveUp() {
      isAway = true;
      pool.cut();
      side.cut();
    },
  };
  const connect = async () => {
    if (isAway) throw new StoreUnavailable("the database does not answer");
    // It lacks only cursors, which nothing here uses.
    return (await pool.connect()) as unknown as PostgresPoolClient;
  };
  const db: Db = new Kysely({
    dialect: new PostgresDialect({ pool: { connect, end: async () => {} } }),
    plugins: [new HandleEmptyInListsPlugin({ strategy: replaceWithNoncontingentExpression })],
  });
  const connection: Connection = {
    db,
    sharing,
    transaction: (work) =>
      db.transaction().execute(async (tx) => {
        await sql.raw(`SELECT pg_advisory_xact_lock(${WRITE_LOCK})`).execute(tx);
        return work(tx);
      }),
    close: async () => void (await Promise.all([pool.end(), side.end()])),
  };
  try {
    await connection.transaction(async (tx) => {
      await checkEncoding(tx);
      await migrate(tx, "postgres");
    });
    return connection;
  } catch (error) {
    await connection.close();
    if (messageOf(error).includes("password must be"))
      throw new ConfigError(`store: ${shownUrl(url)} needs a password: put it in the URL, or in PGPASSWORD`);
    const message = `cannot open ${shownUrl(url)}: ${messageOf(error)}`;
    // An outage is no fault of the settings, and a service manager should try again.
    const isOutage = error instanceof StoreUnavailable && !/^(?:28|3D|ERR_)/.test(codeOf(error.cause) ?? "");
    throw isOutage ? new StoreUnavailable(`store: ${message}`) : new ConfigError(`store: ${message}`);
  }
}
