/** One job's claim on its tenant's fetches. */
export interface Lease {
  wanted: number;
  granted(fetches: number): void;
}

/** Shares out one tenant's allowance of fetches at once among the fleet's jobs, in the order in which they ask. */
export class Allowance {
  #free: number;
  readonly #waiting = new Set<Lease>();
  readonly #held = new Map<Lease, number>();

  constructor(
    readonly size: number,
    readonly nodes: () => number,
  ) {
    this.#free = size;
  }

  ask(lease: Lease): void {
    this.#waiting.add(lease);
    this.#grant();
  }

  /** Whether or not it had been granted. */
  end(lease: Lease): void {
    this.#free += this.#held.get(lease) ?? 0;
    this.#held.delete(lease);
    this.#waiting.delete(lease);
    this.#grant();
  }

  #grant(): void {
    for (const lease of this.#waiting) {
      if (this.#free === 0) return;
      const fetches = Math.min(lease.wanted, this.#free, Math.ceil(this.size / Math.max(this.nodes(), 1)));
      this.#free -= fetches;
      this.#waiting.delete(lease);
      this.#held.set(lease, fetches);
      lease.granted(fetches);
    }
  }
}
