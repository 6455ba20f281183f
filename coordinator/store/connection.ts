import type { Db } from "./schema.js";

/**
 * Thrown when the database cannot be reached, or when this coordinator may not write it any more. A write that fails
 * with this error may still have been committed.
 */
export class StoreUnavailable extends Error {}

/** The extra operations of a database that several coordinators can use at once. */
export interface Sharing {
  /** Runs a statement on a connection that never waits for other work, and whose writes are not synced. */
  aside<Row>(text: string, values: unknown[]): Promise<Row[]>;
  /** Called when some coordinator may have committed a change. Notices can be lost, so the store also polls. */
  onNotice: () => void;
  /** Fails the work that is under way. All further work except `aside` fails too, until an `aside` has succeeded. */
  giveUp(): void;
}

/** An open database, which is either SQLite or PostgreSQL. */
export interface Connection {
  db: Db;
  /**
   * Runs `work` in a transaction. Transactions run one at a time across all the coordinators that use the database, so
   * each sees everything that the earlier ones wrote. It resolves once the commit is synced to disk. With `maySyncLast`,
   * the sync may instead follow all that the caller does with the result before the event loop moves on.
   */
  transaction<T>(work: (tx: Db) => Promise<T>, maySyncLast?: boolean): Promise<T>;
  sharing?: Sharing;
  /** What the operator should know of how the database was opened. */
  warnings: string[];
  /** Gives unused space back to the file system, if the database does not see to that itself. */
  shrink?(): Promise<void>;
  close(): Promise<void>;
}

export function isPostgres(location: string): boolean {
  return /^postgres(?:ql)?:\/\//i.test(location);
}

export const URL_FORM =
  "postgres://user:password@host/database, with one host, and with any of @/?#% in the password percent-encoded";

/**
 * Whether `location` is a well-formed PostgreSQL URL. An "@" after the host is refused, because it means that part of
 * the password would be taken for the host and shown in messages.
 */
export function isValidPostgresUrl(location: string): boolean {
  // The URL of a unix socket has no host, so it gets a placeholder that lets it be parsed.
  const url = URL.parse(location.replace("@/", "@socket/"));
  return (
    isPostgres(location) && url !== null && !`${url.pathname}${url.hash}`.includes("@") && !/^[^=]*@/.test(url.search)
  );
}
