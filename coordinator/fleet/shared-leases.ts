import { randomUUID } from "node:crypto";
import { Chore } from "../scheduler/chore.js";
import type { Store } from "../store/store.js";
import { type Allowances, fairShare, type Lease, type Leases } from "./leases.js";

const RETRY_MS = 1000;

/** Leases in the store, for coordinators that share a fleet. Whoever changes a tenant's leases grants what has come free. */
export class SharedLeases implements Leases {
  readonly #ids = new Map<Lease, string>();
  readonly #waiting = new Map<string, Lease>();
  /** By ID: those that have been asked for, or have ended, since the store was last told. */
  readonly #unwritten = new Map<string, Lease>();
  readonly #tenantsDue = new Set<string>();
  readonly #chore = new Chore(
    RETRY_MS,
    () => this.#write(),
    () => {},
  );

  constructor(
    readonly store: Store,
    readonly allowances: Allowances,
  ) {
    store.on("granted", (id, fetches) => {
      this.#waiting.get(id)?.granted(fetches);
      this.#waiting.delete(id);
    });
    // The leases of one that has gone have ended.
    store.on("coordinators", () => {
      for (const { tenant } of this.#waiting.values()) this.#tenantsDue.add(tenant);
      this.#chore.soon();
    });
  }

  ask(lease: Lease): void {
    const id = randomUUID();
    this.#ids.set(lease, id);
    this.#waiting.set(id, lease);
    this.#unwritten.set(id, lease);
    this.#chore.soon();
  }

  end(lease: Lease): void {
    const id = this.#ids.get(lease);
    if (id === undefined) return;
    this.#ids.delete(lease);
    this.#waiting.delete(id);
    this.#unwritten.set(id, lease);
    this.#chore.soon();
  }

  close(): Promise<void> {
    return this.#chore.close();
  }

  async #write(): Promise<void> {
    const changed = [...this.#unwritten];
    const tenants = new Set([...this.#tenantsDue, ...changed.map(([, { tenant }]) => tenant)]);
    if (tenants.size === 0) return;
    this.#unwritten.clear();
    this.#tenantsDue.clear();
    const { fetchesOf, nodes } = this.allowances;
    const coordinator = this.store.self;
    try {
      await this.store.write(async ({ leases }) => {
        const open = changed.filter(([, lease]) => this.#ids.has(lease));
        await leases.end(changed.flatMap(([id, lease]) => (this.#ids.has(lease) ? [] : id)));
        await leases.ask(open.map(([id, { tenant, wanted }]) => ({ id, tenant, coordinator, wanted })));
        for (const tenant of tenants)
          await leases.grant(tenant, fetchesOf(tenant), fairShare(fetchesOf(tenant), nodes()));
      });
    } catch {
      for (const [id, lease] of changed) this.#unwritten.set(id, lease);
      for (const tenant of tenants) this.#tenantsDue.add(tenant);
    }
  }
}
