import { Socket } from "node:net";
import pg from "pg";
import { messageOf } from "../../shared/errors.js";
import { StoreUnavailable } from "./connection.js";

const CONNECT_MS = 5000;
/** For a connection that has gone silent while the others work. */
const QUERY_MS = 60_000;
const MOST_PREPARED = 500;
/** Longer lists of values come in too many lengths to be worth preparing. */
const MOST_VALUES_PREPARED = 24;

/** SQLSTATEs: no connection, a standby, a session or a lock that timed out, no login or database, no resources, a shutdown, no disk. */
const OUTAGE = /^(?:08|25006|25P03|55P03|28|3D|5[378])/;

function translated(error: unknown): unknown {
  const isOwnFault = error instanceof pg.DatabaseError && !OUTAGE.test(error.code ?? "");
  return isOwnFault || error instanceof StoreUnavailable
    ? error
    : new StoreUnavailable(messageOf(error), { cause: error });
}

/** SQLite takes any value. Here every number is a 64-bit integer, and text cannot hold NUL. */
function storable(value: unknown): unknown {
  if (typeof value === "string") return value.replaceAll("\0", "\ufffd");
  if (typeof value !== "number" || Number.isSafeInteger(value)) return value;
  return Math.max(Math.min(Math.floor(value), Number.MAX_SAFE_INTEGER), Number.MIN_SAFE_INTEGER);
}

export interface Lent {
  /** Parameters may be written as `?`. */
  query(text: string, values: readonly unknown[]): Promise<pg.QueryResult>;
  release(): void;
}

/** Connections to PostgreSQL that take the statements which SQLite takes, and fail with `StoreUnavailable` when it is away. */
export class PostgresPool {
  readonly #pool: pg.Pool;
  readonly #sockets = new Set<Socket>();
  readonly #prepared = new Map<string, { name: string; text: string }>();
  readonly #setUp = new WeakSet<pg.PoolClient>();

  constructor(
    url: string,
    readonly options: { size: number; setUp: string; onNotice?: () => void },
  ) {
    this.#pool = new pg.Pool({
      connectionString: url,
      max: options.size,
      idleTimeoutMillis: 60_000,
      connectionTimeoutMillis: CONNECT_MS,
      query_timeout: QUERY_MS,
      keepAlive: true,
      types: {
        getTypeParser: (oid: number) => (oid === pg.types.builtins.INT8 ? Number : pg.types.getTypeParser(oid)),
      },
      stream: () => {
        const socket = new Socket();
        this.#sockets.add(socket.once("close", () => this.#sockets.delete(socket)));
        return socket;
      },
    });
    // Whoever uses the connection next is told.
    this.#pool.on("error", () => {});
    this.#pool.on("connect", (client) => client.on("error", () => {}).on("notification", () => options.onNotice?.()));
  }

  async connect(): Promise<Lent> {
    const client = await this.#pool.connect().catch((error) => Promise.reject(translated(error)));
    let lost: unknown;
    const query: Lent["query"] = async (text, values) => {
      if (lost) throw lost;
      try {
        return await client.query({ values: values.map(storable), ...this.#statement(text, values.length) });
      } catch (caught) {
        const error = translated(caught);
        if (error instanceof StoreUnavailable) lost = error;
        throw error;
      }
    };
    if (!this.#setUp.has(client)) {
      await query(this.options.setUp, []).catch((error) => {
        client.release(true);
        throw error;
      });
      this.#setUp.add(client);
    }
    return { query, release: () => client.release(lost !== undefined) };
  }

  /** Fails all that is under way. */
  cut(): void {
    for (const socket of this.#sockets) socket.destroy();
  }

  async end(): Promise<void> {
    const impatience = setTimeout(() => this.cut(), 1000);
    await this.#pool.end();
    clearTimeout(impatience);
    this.cut();
  }

  #statement(written: string, values: number): { name?: string; text: string } {
    if (values === 0) return { text: written };
    const known = this.#prepared.get(written);
    if (known) return known;
    let place = 0;
    const text = written.replaceAll("?", () => `$${++place}`);
    if (values > MOST_VALUES_PREPARED || this.#prepared.size >= MOST_PREPARED) return { text };
    const statement = { name: `cit${this.#prepared.size}`, text };
    this.#prepared.set(written, statement);
    return statement;
  }
}
