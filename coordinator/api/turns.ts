import { setTimeout as sleep } from "node:timers/promises";
import { Slots } from "../../shared/slots.js";

/** A trigger of more characters than this takes a noticeable time to parse or to write. */
export const LARGE = 100_000;

const LONGEST_PAUSE_MS = 2000;

/**
 * Work on a large trigger holds the event loop and much of the heap. So each tenant's is done one piece at a time, and
 * while more is waiting, the other tenants get as much time in between as each piece has taken.
 */
export class Turns {
  readonly #lanes = new Map<string, { slots: Slots; open: number }>();

  /** A read lasts until the client has taken it, so no write waits for one. */
  take<T>(tenant: string, kind: "read" | "write", isLarge: boolean, work: () => Promise<T>): Promise<T> {
    if (!isLarge) return work();
    const lane = this.#lanes.get(`${kind} ${tenant}`) ?? { slots: new Slots(1), open: 0 };
    this.#lanes.set(`${kind} ${tenant}`, lane);
    lane.open++;
    return new Promise((resolve, reject) => {
      void lane.slots.run(async () => {
        const before = performance.eventLoopUtilization();
        await work().then(resolve, reject);
        const busyMs = performance.eventLoopUtilization(before).active;
        if (--lane.open > 0) await sleep(Math.min(busyMs, LONGEST_PAUSE_MS), undefined, { ref: false });
      });
    });
  }
}
