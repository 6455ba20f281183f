import type { Db } from "./schema.js";

/** An `Idempotency-Key`, with a digest of the request that it came with. */
export interface IdempotencyKey {
  key: string;
  digest: string;
}

/** The keys that triggers were created with. Each is kept for as long as its trigger can be read. */
export class IdempotencyKeys {
  constructor(readonly db: Db) {}

  find(tenant: string, key: string): Promise<{ trigger: number; digest: string } | undefined> {
    return this.db
      .selectFrom("idempotency")
      .select(["trigger", "digest"])
      .where("tenant", "=", tenant)
      .where("key", "=", key)
      .executeTakeFirst();
  }

  async add(tenant: string, key: IdempotencyKey, trigger: number): Promise<void> {
    await this.db
      .insertInto("idempotency")
      .values({ tenant, trigger, ...key })
      .execute();
  }
}
