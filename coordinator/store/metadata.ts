import { type Db, inPieces, shortKey } from "./schema.js";

/** A metadata object as it was served. Times are in milliseconds since the epoch. */
export interface Document {
  url: string;
  /** Where its redirects led; relative links start there. */
  base: string;
  text: string;
  /** The payload type that its Content-Type named, in lower case. */
  type?: string;
  /** The headers that decide how it is cached. */
  headers: Record<string, string>;
  freshUntil: number;
  /** After this, content that depends on it is not served unless it can be revalidated. */
  usableUntil: number;
}

/** The tenants' metadata as it was last fetched, and which of them has each host that a HostIndex names. */
export class Metadata {
  constructor(readonly db: Db) {}

  async documents(tenant: string): Promise<Document[]> {
    const rows = await this.db.selectFrom("metadata").select("detail").where("tenant", "=", tenant).execute();
    return rows.map(({ detail }) => JSON.parse(detail));
  }

  async save(tenant: string, documents: readonly Document[], dropped: readonly string[]): Promise<void> {
    for (const urls of inPieces([...dropped, ...documents.map(({ url }) => url)]))
      await this.db
        .deleteFrom("metadata")
        .where("tenant", "=", tenant)
        .where("url", "in", urls.map(shortKey))
        .execute();
    for (const piece of inPieces(documents, 100)) {
      const rows = piece.map((document) => ({ tenant, url: shortKey(document.url), detail: JSON.stringify(document) }));
      await this.db.insertInto("metadata").values(rows).execute();
    }
  }

  /** Tenants by host, as that is written in a URL. */
  async claims(): Promise<Map<string, string>> {
    const rows = await this.db.selectFrom("claims").selectAll().execute();
    return new Map(rows.map(({ host, tenant }) => [host, tenant]));
  }

  async replaceClaims(claims: ReadonlyMap<string, string>): Promise<void> {
    await this.db.deleteFrom("claims").execute();
    for (const rows of inPieces([...claims].map(([host, tenant]) => ({ host, tenant }))))
      await this.db.insertInto("claims").values(rows).execute();
  }
}
