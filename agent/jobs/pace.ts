import { setTimeout as sleep } from "node:timers/promises";

/**
 * Keeps fetches to a mean rate by spacing their starts. A cache reads from the origin as fast as it can, however slowly
 * we read from the cache, so there is no other way to slow it.
 */
export class Pace {
  /** On the monotonic clock: when all that has been fetched or booked will have been paid for. */
  #paidAt = 0;
  /** The size of the last object, which is booked for the next. */
  #usual: number | undefined;
  #first: Promise<unknown> | undefined;

  constructor(readonly bytesPerSecond: number) {}

  /** `fetch` gives the bytes that it took. */
  async run(fetch: () => Promise<number>, signal: AbortSignal): Promise<number> {
    // With nothing to go by, one object goes alone.
    while (this.#usual === undefined && this.#first) await this.#first;
    const booked = this.#usual ?? 0;
    const turn = Math.max(this.#paidAt, performance.now());
    this.#paidAt = turn + this.#cost(booked);
    const fetched = sleep(turn - performance.now(), undefined, { signal }).then(fetch);
    const settle = (bytes: number | undefined) => {
      this.#paidAt += this.#cost((bytes ?? 0) - booked);
      this.#usual = bytes ?? this.#usual;
      this.#first = undefined;
    };
    const settled = fetched.then(settle, () => settle(undefined));
    if (this.#usual === undefined) this.#first = settled;
    return fetched;
  }

  #cost(bytes: number): number {
    return (bytes / this.bytesPerSecond) * 1000;
  }
}
