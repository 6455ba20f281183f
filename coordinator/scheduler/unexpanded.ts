import { removes } from "../../shared/trigger/dry-run.js";
import type { Store } from "../store/store.js";
import type { Trigger } from "../store/trigger.js";

interface Entry {
  expander: string | undefined;
  /** The tenant, if this is a purge or an invalidation. */
  removalOf: string | undefined;
  ended: Promise<void>;
  end(): void;
}

/** The triggers that have jobs still to come, whichever coordinator is reading their lists, in the order of their start. */
export class Unexpanded {
  readonly #entries = new Map<number, Entry>();

  follow(store: Store): Promise<void> {
    return store.snapshot(
      async ({ triggers }) => triggers.get(await triggers.running()),
      (running) => {
        for (const trigger of running.sort((a, b) => (a.startedAfter ?? 0) - (b.startedAfter ?? 0)))
          this.#note(trigger);
        store.on("trigger", (trigger) => this.#note(trigger));
      },
    );
  }

  /** The ends of those of the tenant's purges and invalidations that started before a trigger, or of all of them. */
  removalsOf(tenant: string, before?: number): Promise<void>[] {
    const ends: Promise<void>[] = [];
    for (const [seq, { removalOf, ended }] of this.#entries) {
      if (seq === before) break;
      if (removalOf === tenant) ends.push(ended);
    }
    return ends;
  }

  *expanders(): Generator<[seq: number, coordinator: string | undefined]> {
    for (const [seq, { expander }] of this.#entries) yield [seq, expander];
  }

  #note(trigger: Trigger): void {
    const { seq, expander } = trigger;
    const known = this.#entries.get(seq);
    if (trigger.expansion !== "running") {
      this.#entries.delete(seq);
      known?.end();
    } else if (known) {
      known.expander = expander;
    } else {
      let end = () => {};
      const ended = new Promise<void>((resolve) => {
        end = resolve;
      });
      this.#entries.set(seq, { expander, removalOf: removes(trigger) ? trigger.tenant : undefined, ended, end });
    }
  }
}
