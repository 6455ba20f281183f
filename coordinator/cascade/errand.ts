import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { backoff } from "../../shared/backoff.js";
import { hasStatus, TriggerClientError } from "../../shared/client/error.js";
import { shown } from "../../shared/client/transport.js";
import { messageOf } from "../../shared/errors.js";
import type { Log } from "../../shared/log.js";
import { type Forward, isOpen } from "../store/forwards.js";
import { Courier, type Surroundings } from "./courier.js";
import type { Link } from "./link.js";
import { Relay, type Relayed } from "./outcome.js";

export interface ErrandContext extends Surroundings {
  log: Log;
  /** Undefined if the dCDN is no longer configured. */
  linkOf(forward: Forward): Link | undefined;
}

/** Faults of our own, such as a full disk, are waited out for this long. */
const OWN_FAULT_MS = 60_000;
const STORE_PAUSE_MS = 2000;
const UNTIL_WOKEN_MS = 60_000;

/** Drives one forward until nothing is left to do. The store says what comes next, so it can begin at any point. */
export class Errand {
  readonly #courier: Courier;
  readonly #closed = new AbortController();
  /** Ends a pause or a poll. A command is never cut short, since its answer is needed. */
  #woken = new AbortController();
  #failing: { since: number; attempts: number } | undefined;

  constructor(
    readonly context: ErrandContext,
    readonly first: Forward,
    /** Resolves once it may be sent. */
    readonly turn: Promise<unknown>,
    /** `delivered`: the dCDN has it, or never will. `finished` is called in the turn in which that is decided. */
    readonly tell: { delivered(): void; finished(): void },
  ) {
    this.#courier = new Courier(context, first);
  }

  /** There is a new order, or our own nodes have finished. */
  wake(): void {
    this.#woken.abort();
  }

  stop(): void {
    this.#closed.abort();
    this.wake();
  }

  async run(): Promise<void> {
    while (!this.#closed.signal.aborted) {
      this.#woken = new AbortController();
      const { signal } = this.#woken;
      let pauseMs: number;
      try {
        const forward = await this.context.read.forwards.find(this.first);
        if (signal.aborted) continue;
        if (!forward || !isOpen(forward)) break;
        pauseMs = await this.#attempt(forward, signal);
      } catch (err) {
        if (signal.aborted) continue;
        this.context.log.error({ ...this.#about(), err }, "a forward cannot be brought up to date");
        pauseMs = STORE_PAUSE_MS;
      }
      if (pauseMs > 0) await sleep(pauseMs, undefined, { signal }).catch(() => {});
    }
    this.tell.delivered();
    this.tell.finished();
  }

  /** Gives the pause before the next one. */
  async #attempt(forward: Forward, woken: AbortSignal): Promise<number> {
    const link = this.context.linkOf(forward);
    if (!link) {
      const cause = "a dCDN was taken out of the configuration before it had finished";
      return this.#giveUp(forward, cause, { error: { code: "ecdn", cause }, objects: [] });
    }
    try {
      const pauseMs = await this.#step(forward, link, woken);
      this.#failing = undefined;
      return pauseMs;
    } catch (error) {
      if (this.#closed.signal.aborted || error === woken.reason) return 0;
      return this.#failed(forward, link, error);
    }
  }

  async #step(forward: Forward, link: Link, woken: AbortSignal): Promise<number> {
    const { order, passage } = forward;
    const { url } = passage;
    if (url === undefined) {
      if (!order && !woken.aborted) await Promise.race([this.turn, once(woken, "abort")]);
      woken.throwIfAborted();
      if (await this.#awaitsOwnNodes(forward, link)) return UNTIL_WOKEN_MS;
      await this.#courier.deliver(forward, link, this.#closed.signal);
      return 0;
    }
    this.tell.delivered();
    if (!order || order === passage.obeyed) return this.#courier.follow(forward, link, url, woken);
    await this.#courier.obey(forward, link, url, order, this.#closed.signal);
    return 0;
  }

  /** A dCDN that fills from our nodes would get the old copy back from one that still has it. */
  async #awaitsOwnNodes({ trigger: seq, removal, order }: Forward, { settings }: Link): Promise<boolean> {
    if (!removal || order || !settings["fills-from-us"]) return false;
    const [trigger] = await this.context.read.triggers.get([seq]);
    return !trigger?.cascaded?.doneHere;
  }

  async #failed(forward: Forward, link: Link, error: unknown): Promise<number> {
    const { order, passage } = forward;
    const cause = messageOf(error);
    const isTheirs = error instanceof TriggerClientError;
    const isPassing = !isTheirs || error.transient;
    if (!this.#failing && isPassing)
      this.context.log.warn({ ...this.#about(), cause }, "a request to a dCDN has failed, and will be tried again");
    this.#failing ??= { since: Date.now(), attempts: 0 };

    // Late counts are asked for until the trigger expires.
    const isLate = passage.endedAt !== undefined && order === passage.obeyed;
    const patienceMs = isTheirs ? link.settings["give-up-after"] : OWN_FAULT_MS;
    const leftMs = isLate ? Number.POSITIVE_INFINITY : this.#failing.since + patienceMs - Date.now();
    if (isPassing && leftMs > 0) {
      const pauseMs = backoff(this.#failing.attempts++, 200, isLate ? 600_000 : 10_000);
      return Math.min(Math.max(pauseMs, link.restMs + 1), leftMs);
    }

    const relay = new Relay(this.context.cdnId, link.settings, passage.cdnId);
    if (!isTheirs)
      return this.#giveUp(forward, cause, relay.own({ code: "ecdn" }, "was lost sight of by a fault here"));
    const isRefusal = passage.url === undefined && hasStatus(error, 400, 403, 413, 422);
    const lost = passage.url === undefined ? "could not be given the trigger" : "could not be followed to the end";
    const what = isRefusal ? "has refused the trigger" : lost;
    return this.#giveUp(forward, cause, relay.own({ code: isRefusal ? "ereject" : "ecdn" }, what, cause));
  }

  async #giveUp(forward: Forward, cause: string, error: Relayed): Promise<number> {
    this.context.log.warn({ ...this.#about(), cause }, "gave up on a dCDN's part of a trigger");
    const { endedAt = Date.now() } = forward.passage;
    await this.context.record(forward, { passage: { endedAt, behind: false, obeyed: forward.order }, errors: [error] });
    this.#failing = undefined;
    return 0;
  }

  #about() {
    const { tenant, dcdn, triggerId } = this.first;
    return { tenant, trigger: triggerId, dcdn: shown(dcdn) };
  }
}
