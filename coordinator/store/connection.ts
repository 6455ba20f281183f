import type { Db } from "./schema.js";

/** The database cannot be reached, or this coordinator may no longer write it. A write that gets this may have been made. */
export class StoreUnavailable extends Error {}

/** What a database adds if several coordinators can use it at once. */
export interface Sharing {
  /** Runs a statement on a connection that never waits for other work, and whose writes are not synced. */
  aside<Row>(text: string, values: unknown[]): Promise<Row[]>;
  /** Called when some coordinator may have committed a change. Notices can be lost. */
  onNotice: () => void;
  /** Fails what is under way, and all further work but `aside`, until that has succeeded again. */
  giveUp(): void;
}

/** An open database. */
export interface Connection {
  db: Db;
  /** Transactions run one at a time, among all who use the database. Each sees all that the earlier ones wrote. */
  transaction<T>(work: (tx: Db) => Promise<T>): Promise<T>;
  sharing?: Sharing;
  close(): Promise<void>;
}

export function isPostgres(location: string): boolean {
  return /^postgres(?:ql)?:\/\//i.test(location);
}

export const URL_FORM = "postgres://user:password@host/database, with any of @/?#% in the password percent-encoded";

/** An "@" after the host means that part of the password would be taken for one, and shown. */
export function isSoundUrl(location: string): boolean {
  // A unix socket's URL has no host.
  const url = URL.parse(location.replace("@/", "@socket/"));
  return (
    isPostgres(location) && url !== null && !`${url.pathname}${url.hash}`.includes("@") && !/^[^=]*@/.test(url.search)
  );
}
