import type { Known } from "./known.js";
import { rowsWith, run } from "./plain.js";
import type { Db } from "./schema.js";

type Name = "trigger" | "position" | "fleet" | "disposed";

/**
 * Hands out numbers that are never used twice, even after their rows have been deleted. A transaction counts in memory,
 * and `flush` writes each counter once.
 */
export class Counters {
  readonly #taken = new Map<Name, number>();

  constructor(
    readonly db: Db,
    readonly known: Known | undefined,
  ) {}

  async last(name: Name): Promise<number> {
    const value = this.known?.counters.get(name) ?? (await rowsWith(this.db, "counters", "name", [name]))[0]?.value;
    if (value === undefined) throw new Error(`the store has lost its counter of ${name}s`);
    this.known?.counters.set(name, value);
    return value;
  }

  async next(name: Name): Promise<number> {
    return this.#take(name, (await this.last(name)) + 1);
  }

  async raise(name: Name, value: number): Promise<void> {
    if (value > (await this.last(name))) this.#take(name, value);
  }

  async flush(): Promise<void> {
    for (const [name, value] of this.#taken)
      await run(this.db, "UPDATE counters SET value = ? WHERE name = ?", [value, name]);
  }

  #take(name: Name, value: number): number {
    this.#taken.set(name, value);
    this.known?.counters.set(name, value);
    return value;
  }
}
