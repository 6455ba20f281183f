import type { Db } from "./schema.js";

type Name = "trigger" | "position";

/** Numbers that are never used twice, even after their rows have gone. Read and written once a transaction. */
export class Counters {
  readonly #taken = new Map<Name, number>();

  constructor(readonly db: Db) {}

  async last(name: Name): Promise<number> {
    const stored = () =>
      this.db.selectFrom("counters").select("value").where("name", "=", name).executeTakeFirstOrThrow();
    return this.#taken.get(name) ?? (await stored()).value;
  }

  async next(name: Name): Promise<number> {
    const value = (await this.last(name)) + 1;
    this.#taken.set(name, value);
    return value;
  }

  async flush(): Promise<void> {
    for (const [name, value] of this.#taken)
      await this.db.updateTable("counters").set({ value }).where("name", "=", name).execute();
  }
}
