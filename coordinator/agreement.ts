import { hash } from "node:crypto";
import type { Log } from "../shared/log.js";
import type { CoordinatorConfig } from "./config.js";
import type { Store } from "./store/store.js";

type Digests = Map<string, string>;

/** Of the settings that decide what a tenant's jobs and forwards do. */
function digestsOf({ tenants }: CoordinatorConfig): Digests {
  return new Map(
    tenants.map(({ name, hosts, origin, downstream, "host-index": index }) => {
      const decisive = [hosts?.toSorted(), origin, index?.url, downstream.map(({ url }) => url).sort()];
      return [name, hash("sha256", JSON.stringify(decisive), "base64url")];
    }),
  );
}

/**
 * Coordinators are reloaded one after another. The settings of the one that was last are taken to be the right ones, and
 * the others hold back the work of the tenants on which they differ, since they would do it wrongly.
 */
export class Agreement {
  /** By coordinator, the latest last. */
  readonly #announced = new Map<string, Digests>();
  #inForce: Digests = new Map();
  #differing = new Set<string>();

  constructor(
    readonly store: Store,
    readonly onChange: () => void,
    readonly log: Log,
  ) {
    store.on("settings", (coordinator, digests) => {
      this.#announced.delete(coordinator);
      this.#announced.set(coordinator, new Map(digests));
      this.#compare();
    });
    store.on("coordinators", (ids) => {
      for (const known of this.#announced.keys()) if (!ids.includes(known)) this.#announced.delete(known);
      this.#compare();
    });
  }

  /** The tenants whose work has to wait. */
  get differing(): ReadonlySet<string> {
    return this.#differing;
  }

  /** To be called before the settings are used. */
  async announce(config: CoordinatorConfig): Promise<void> {
    const { store } = this;
    if (store.isShared) await store.write(async (tx) => tx.announce("settings", store.self, [...digestsOf(config)]));
  }

  /** To be called once the nodes have been sent what follows from them. */
  putInForce(config: CoordinatorConfig): void {
    this.#inForce = digestsOf(config);
    this.#compare();
  }

  #compare(): void {
    const [by, latest] = [...this.#announced].at(-1) ?? [this.store.self, this.#inForce];
    const names = new Set([...latest.keys(), ...this.#inForce.keys()]);
    const tenants = [...names].filter((name) => latest.get(name) !== this.#inForce.get(name));
    if (by !== this.store.self && tenants.some((name) => !this.#differing.has(name)))
      this.log.error(
        { tenants },
        "another coordinator has newer settings for these tenants; their work waits here until a reload",
      );
    this.#differing = new Set(tenants);
    this.onChange();
  }
}
