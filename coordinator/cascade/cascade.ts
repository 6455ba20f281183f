import type { Reading } from "../../shared/dialects/dialect.js";
import type { Log } from "../../shared/log.js";
import { EVERYWHERE } from "../../shared/policy/time.js";
import type { Cascaded } from "../../shared/trigger/cascaded.js";
import { removes } from "../../shared/trigger/dry-run.js";
import type { Roster } from "../fleet/roster.js";
import type { Forward } from "../store/forwards.js";
import type { Store } from "../store/store.js";
import type { Tables } from "../store/tables.js";
import type { Trigger } from "../store/trigger.js";
import { Errand, type ErrandContext } from "./errand.js";
import { Link } from "./link.js";
import { record, summarise } from "./record.js";
import type { Downstream, DownstreamOf } from "./settings.js";

export interface CascadeParts {
  cdnId: string;
  store: Store;
  roster: Roster;
  log: Log;
  downstreamOf: DownstreamOf;
  awaitsReload(tenant: string): boolean;
  hostsOf(tenant: string): readonly string[];
  /** Ends the trigger if it is done. */
  settle(tx: Tables, seq: number): Promise<void>;
}

/** Passes triggers on to the tenants' dCDNs, and brings back what becomes of them (CI/T §2.9). */
export class Cascade {
  readonly #context: ErrandContext;
  readonly #links = new Map<Downstream, Link>();
  readonly #errands = new Map<string, { errand: Errand; done: Promise<void> }>();
  /** By tenant and dCDN: the purges and invalidations that are still on their way. */
  readonly #undelivered = new Map<string, Set<Promise<void>>>();
  #isDriving = false;
  #closed = false;

  constructor(readonly parts: CascadeParts) {
    const { cdnId, store, log, hostsOf, settle } = parts;
    this.#context = {
      cdnId,
      log,
      hostsOf,
      awaitsReload: parts.awaitsReload,
      read: store.read,
      linkOf: (forward) => this.#linkOf(forward),
      record: (key, news) =>
        store.write(async (tx) => {
          if (await record(tx, key, news)) await settle(tx, key.trigger);
        }),
    };
    store.on("forward", (forward) => this.#attend(forward));
    store.on("trigger", ({ seq, tenant, cascaded }, before) => {
      if (!cascaded?.doneHere || before?.cascaded?.doneHere) return;
      for (const dcdn of parts.downstreamOf(tenant))
        if (dcdn["fills-from-us"]) this.#errands.get(`${seq} ${dcdn.url}`)?.errand.wake();
    });
  }

  /** The longest-running coordinator drives all forwards, so that they keep their order and each dCDN's limits. */
  async takeOver(): Promise<void> {
    const { store } = this.parts;
    if (this.#isDriving || store.coordinators[0] !== store.self) return;
    await store.snapshot(
      (tx) => tx.forwards.open(),
      (open) => {
        this.#isDriving = true;
        for (const forward of open) this.#attend(forward);
      },
    );
  }

  /**
   * With no nodes of its own, a transit CDN has nothing to execute for content. It may then pass on even a mandatory
   * extension that it does not understand (§4.1.3.1).
   */
  review(tenant: string, reading: Reading): Reading {
    const request = reading.request ?? reading.relayable;
    const { roster, downstreamOf } = this.parts;
    if (!request || roster.members.size > 0 || downstreamOf(tenant).length === 0) return reading;
    if (reading.generic.specs.some(({ subject }) => subject.trim().toLowerCase() !== "content")) return reading;
    return { ...reading, request: { ...request, relayOnly: true }, errors: [] };
  }

  /** The time zones that the nodes of a tenant's dCDNs may be in. */
  timeZones(tenant: string): string[] {
    return this.parts.downstreamOf(tenant).length > 0 ? EVERYWHERE : [];
  }

  /** For a trigger that starts in this transaction. Gives undefined if its tenant has no dCDNs. */
  async begin(tx: Tables, trigger: Trigger): Promise<Cascaded | undefined> {
    const { seq, id, tenant } = trigger;
    const dcdns = this.parts.downstreamOf(tenant);
    for (const { url } of dcdns)
      await tx.forwards.add({ trigger: seq, triggerId: id, dcdn: url, tenant, removal: removes(trigger) });
    return dcdns.length > 0 ? summarise(dcdns.map(() => ({}))) : undefined;
  }

  async close(): Promise<void> {
    this.#closed = true;
    const running = [...this.#errands.values()];
    for (const { errand } of running) errand.stop();
    await Promise.all([...this.#links.values()].map(({ endpoint }) => endpoint.transport.close()));
    await Promise.all(running.map(({ done }) => done));
  }

  #linkOf({ tenant, dcdn }: Forward): Link | undefined {
    const settings = this.parts.downstreamOf(tenant).find(({ url }) => url === dcdn);
    if (settings && !this.#links.has(settings)) this.#links.set(settings, new Link(settings));
    return settings && this.#links.get(settings);
  }

  #attend(forward: Forward): void {
    const name = `${forward.trigger} ${forward.dcdn}`;
    const running = this.#errands.get(name);
    running?.errand.wake();
    if (running || this.#closed || !this.#isDriving) return;

    // A preposition must not overtake an earlier purge, which would then remove what it has fetched.
    const route = `${forward.tenant} ${forward.dcdn}`;
    const removals = this.#undelivered.get(route) ?? new Set();
    this.#undelivered.set(route, removals);
    const turn = Promise.all(forward.removal ? [] : removals);
    let arrive = () => {};
    const arrival = new Promise<void>((resolve) => {
      arrive = resolve;
    });
    if (forward.removal) removals.add(arrival);

    const errand = new Errand(this.#context, forward, turn, {
      delivered() {
        removals.delete(arrival);
        arrive();
      },
      finished: () => this.#errands.delete(name),
    });
    this.#errands.set(name, { errand, done: errand.run() });
  }
}
