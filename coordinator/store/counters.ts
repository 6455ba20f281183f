import { rowsWith, run } from "./plain.js";
import type { Db } from "./schema.js";

type Name = "trigger" | "position";

/** Numbers that are never used twice, even after their rows have gone. Read and written once a transaction. */
export class Counters {
  readonly #taken = new Map<Name, number>();

  constructor(readonly db: Db) {}

  async last(name: Name): Promise<number> {
    const value = this.#taken.get(name) ?? (await rowsWith(this.db, "counters", "name", [name]))[0]?.value;
    if (value === undefined) throw new Error(`the store has lost its counter of ${name}s`);
    return value;
  }

  async next(name: Name): Promise<number> {
    const value = (await this.last(name)) + 1;
    this.#taken.set(name, value);
    return value;
  }

  async flush(): Promise<void> {
    for (const [name, value] of this.#taken)
      await run(this.db, "UPDATE counters SET value = ? WHERE name = ?", [value, name]);
  }
}
