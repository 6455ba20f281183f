import type { JobHead } from "../store/jobs.js";
import type { Store } from "../store/store.js";

interface Known {
  owes(node: string, position: number): boolean;
  isCurrent: boolean;
  isLoading: boolean;
}

/** How far the nodes of other coordinators have come with the triggers that ours are waiting for. */
export class RemoteProgress {
  readonly #triggers = new Map<number, Known>();

  constructor(
    readonly store: Store,
    /** An answer may have changed. */
    readonly onNews: () => void,
  ) {
    // Each report that is counted changes its trigger.
    store.on("trigger", ({ seq }) => {
      const known = this.#triggers.get(seq);
      if (!known) return;
      known.isCurrent = false;
      onNews();
    });
  }

  /** True until the store has been seen to say otherwise. */
  owes(node: string, { trigger, position }: JobHead): boolean {
    const known = this.#triggers.get(trigger) ?? { owes: () => true, isCurrent: false, isLoading: false };
    this.#triggers.set(trigger, known);
    const owes = known.owes(node, position);
    if (owes && !known.isCurrent && !known.isLoading) void this.#load(trigger, known);
    return owes;
  }

  /** What is still needed, or could not be read, is read when it is next asked for. */
  forget(): void {
    this.#triggers.clear();
  }

  async #load(seq: number, known: Known): Promise<void> {
    const { triggers, results } = this.store.read;
    Object.assign(known, { isCurrent: true, isLoading: true });
    try {
      // In this order, since nodes are marked as behind when the trigger ends.
      const [trigger] = await triggers.get([seq]);
      const byNode = (await results.of([seq])).get(seq);
      known.owes = (node, position) => {
        const { position: reached = 0, behind = 0 } = byNode?.get(node) ?? {};
        return reached < position && trigger?.withdrawn === false && (trigger.state === "active" || behind === 1);
      };
    } catch {
      return;
    } finally {
      known.isLoading = false;
    }
    this.onNews();
  }
}
