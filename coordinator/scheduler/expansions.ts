import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { backoff } from "../../shared/backoff.js";
import { messageOf } from "../../shared/errors.js";
import type { Log } from "../../shared/log.js";
import { Slots } from "../../shared/slots.js";
import { SourceClient } from "../../shared/source/client.js";
import { DRY_RUN, removes } from "../../shared/trigger/dry-run.js";
import type { TriggerError } from "../../shared/trigger/error.js";
import type { CoordinatorConfig } from "../config.js";
import { ListWalk } from "../lists/walk.js";
import { StoreUnavailable } from "../store/connection.js";
import type { Store } from "../store/store.js";
import type { Tables } from "../store/tables.js";
import type { Trigger } from "../store/trigger.js";
import type { Tenants } from "../tenants.js";
import { upstreamLists } from "../upstream/list-source.js";
import type { Ask } from "../upstream/request.js";
import { askSources } from "../upstream/sources.js";
import { contentObjections, hasMetadata } from "./admission.js";
import { Cutter } from "./cutter.js";
import { Expansion } from "./expansion.js";
import { withFailures } from "./failures.js";
import { MetadataStep } from "./metadata-step.js";
import { Unexpanded } from "./unexpanded.js";

/** For each of a tenant's actions. */
const AT_ONCE = 8;
const ATTEMPTS = 3;

interface Running {
  stop: AbortController;
  done: Promise<void>;
}

/** The expansions that are under way here. */
export class Expansions {
  readonly unexpanded = new Unexpanded();
  readonly #running = new Map<number, Running>();
  readonly #slots = new Map<string, Slots>();
  /** The tenants for which each open transaction is starting the expansion of a purge or invalidation. */
  readonly #starting = new WeakMap<Tables, Set<string>>();
  readonly #client: SourceClient;
  #closed = false;

  constructor(
    readonly config: CoordinatorConfig,
    readonly store: Store,
    readonly tenants: Tenants,
    /** Stores that a trigger has all its jobs. */
    readonly ended: (seq: number, errors: TriggerError[]) => Promise<void>,
    readonly log: Log,
  ) {
    this.#client = new SourceClient(() => ({ allowPrivate: config["allow-private-origins"], ca: config.trusted }));
  }

  /** The triggers whose lists nobody is reading. */
  orphans(): number[] {
    const { self, coordinators } = this.store;
    return [...this.unexpanded.expanders()].flatMap(([seq, expander = ""]) =>
      (expander === self ? this.#running.has(seq) : coordinators.includes(expander)) ? [] : seq,
    );
  }

  /** Whether a preposition that starts in this transaction has to wait for the jobs of a purge or invalidation. */
  holdsBack(tx: Tables, tenant: string): boolean {
    return this.unexpanded.removalsOf(tenant).length > 0 || (this.#starting.get(tx)?.has(tenant) ?? false);
  }

  /** Starts once the transaction has been committed. */
  startAfter(tx: Tables, trigger: Trigger, cutter: Cutter): void {
    if (removes(trigger)) this.#starting.set(tx, (this.#starting.get(tx) ?? new Set<string>()).add(trigger.tenant));
    tx.afterCommit(() => this.start(trigger, cutter));
  }

  start(trigger: Trigger, cutter: Cutter): void {
    if (this.#closed) return;
    const earlier = removes(trigger) ? [] : this.unexpanded.removalsOf(trigger.tenant, trigger.seq);
    const name = `${trigger.dryRun ? DRY_RUN : trigger.action} ${trigger.tenant}`;
    const slots = this.#slots.get(name) ?? new Slots(AT_ONCE);
    this.#slots.set(name, slots);
    const stop = new AbortController();
    const done = Promise.race([Promise.all(earlier), once(stop.signal, "abort")])
      .then(() => slots.run(() => this.#runToEnd(trigger, cutter, stop.signal)))
      .finally(() => this.#running.delete(trigger.seq));
    this.#running.set(trigger.seq, { stop, done });
  }

  stop(seq: number): void {
    this.#running.get(seq)?.stop.abort();
  }

  async close(): Promise<void> {
    this.#closed = true;
    for (const seq of this.#running.keys()) this.stop(seq);
    await Promise.all([...this.#running.values()].map(({ done }) => done));
    await this.#client.close();
  }

  /** A fault of a list is a result. What is thrown here is a fault of our own, such as a full disk. */
  async #runToEnd(trigger: Trigger, cutter: Cutter, signal: AbortSignal): Promise<void> {
    let cause = "";
    for (let [attempt, isRepeat] = [0, false]; !signal.aborted; isRepeat = true) {
      const walks: ListWalk[] = [];
      const walkOf = (ask: Ask) => {
        signal.throwIfAborted();
        const walk = new ListWalk(upstreamLists(ask), this.config.lists);
        walks.push(walk);
        return walk;
      };
      const stopWalks = () => {
        for (const walk of walks) walk.stop();
      };
      signal.addEventListener("abort", stopWalks);
      try {
        if (attempt >= ATTEMPTS) return await this.ended(trigger.seq, [{ code: "ecdn", cause }]);
        // A write whose commit was not confirmed has been made by the end of the next one, or never will be.
        if (isRepeat) await this.store.write(async () => {});
        await this.tenants.catchUp();
        const content = hasMetadata(cutter.request) ? await this.#applyMetadata(trigger.seq, cutter, walkOf) : cutter;
        if (content) {
          const walk = walkOf(askSources(this.#client, this.tenants, content.tenant));
          await new Expansion(this.store, this.tenants, trigger.seq, content, walk).run();
        }
        if (!signal.aborted) await this.ended(trigger.seq, []);
        return;
      } catch (error) {
        if (signal.aborted) return;
        // An outage is waited out, however long it is.
        if (!(error instanceof StoreUnavailable)) {
          attempt++;
          cause = `its lists could not be expanded: ${messageOf(error)}`;
          this.log.error({ trigger: trigger.id, err: error }, "an expansion has failed");
        }
      } finally {
        signal.removeEventListener("abort", stopWalks);
        stopWalks();
      }
      await sleep(backoff(Math.max(attempt - 1, 0), 500, 10_000), undefined, { signal }).catch(() => {});
    }
  }

  /** Gives what cuts the trigger's content by the new metadata, unless that must not run. */
  async #applyMetadata(
    seq: number,
    { request, tenant }: Cutter,
    walkOf: (ask: Ask) => ListWalk,
  ): Promise<Cutter | undefined> {
    const [stored] = await this.store.read.triggers.get([seq]);
    const fetcher = this.tenants.catalogueOf(tenant.name)?.fetcher;
    const ask: Ask = (url, ...rest) =>
      (fetcher && this.tenants.faultOfList(tenant, url) ? fetcher.ask : askSources(this.#client, this.tenants, tenant))(
        url,
        ...rest,
      );
    const step = new MetadataStep(request, tenant, this.tenants);
    // Its job is the trigger's first, so a trigger that has any has been here before a restart.
    const counts = stored?.lastPosition === 0 ? await step.run(walkOf(ask)) : undefined;

    const cutter = new Cutter(request, this.tenants.named(tenant.name) ?? tenant);
    const objections = contentObjections(request, cutter.tenant, this.tenants);
    await this.store.write(async (tx) => {
      const [before] = await tx.triggers.get([seq]);
      if (before?.expansion !== "running") return;
      const after = { ...before };
      if (counts) after.lastPosition = await cutter.confirmMetadata(tx, after, counts);
      if (counts && objections.length === 0) after.lastPosition = await cutter.begin(tx, after, []);
      after.errors = [...(await withFailures(tx, before, step.failures)), ...step.errors, ...objections];
      await tx.triggers.update(before, after);
    });
    return objections.length === 0 ? cutter : undefined;
  }
}
