/** One job's claim on its tenant's fetches. */
export interface Lease {
  tenant: string;
  wanted: number;
  granted(fetches: number): void;
}

/** Shares out each tenant's allowance of fetches at once among the fleet's jobs, in the order in which they ask. */
export interface Leases {
  ask(lease: Lease): void;
  /** Whether or not it had been granted. */
  end(lease: Lease): void;
  close?(): Promise<void>;
}

export interface Allowances {
  fetchesOf(tenant: string): number;
  nodes(): number;
}

/** The most that one job gets, so that all nodes can fetch at once. */
export function fairShare(size: number, nodes: number): number {
  return Math.ceil(size / Math.max(nodes, 1));
}

class Allowance {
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

  end(lease: Lease): void {
    this.#free += this.#held.get(lease) ?? 0;
    this.#held.delete(lease);
    this.#waiting.delete(lease);
    this.#grant();
  }

  #grant(): void {
    for (const lease of this.#waiting) {
      if (this.#free === 0) return;
      const fetches = Math.min(lease.wanted, this.#free, fairShare(this.size, this.nodes()));
      this.#free -= fetches;
      this.#waiting.delete(lease);
      this.#held.set(lease, fetches);
      lease.granted(fetches);
    }
  }
}

/** For a coordinator that has the whole fleet. */
export function leasesInMemory({ fetchesOf, nodes }: Allowances): Leases {
  const byTenant = new Map<string, Allowance>();
  const byLease = new WeakMap<Lease, Allowance>();
  return {
    ask(lease) {
      const [known, size] = [byTenant.get(lease.tenant), fetchesOf(lease.tenant)];
      const allowance = known?.size === size ? known : new Allowance(size, nodes);
      byTenant.set(lease.tenant, allowance);
      byLease.set(lease, allowance);
      allowance.ask(lease);
    },
    end: (lease) => byLease.get(lease)?.end(lease),
  };
}
