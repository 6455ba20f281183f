import { once } from "node:events";
import { setInterval, setTimeout as sleep } from "node:timers/promises";
import { backoff } from "../../shared/backoff.js";
import { hasStatus, TriggerClientError } from "../../shared/client/error.js";
import { shown } from "../../shared/client/transport.js";
import { messageOf } from "../../shared/errors.js";
import type { Log } from "../../shared/log.js";
import { hasClosed } from "../../shared/policy/time.js";
import { StoreUnavailable } from "../store/connection.js";
import { type Forward, isOpen, isOwed, type Passage } from "../store/forwards.js";
import { Courier, type Surroundings } from "./courier.js";
import type { Link } from "./link.js";
import { Relay, type Relayed } from "./outcome.js";

export interface ErrandContext extends Surroundings {
  log: Log;
  /** Whether another coordinator has newer settings for the tenant. */
  awaitsReload(tenant: string): boolean;
  /** Undefined if the dCDN is no longer configured. */
  linkOf(forward: Forward): Link | undefined;
}

/** Faults of our own, such as a full disk, are waited out for this long. */
const OWN_FAULT_MS = 60_000;
const STORE_PAUSE_MS = 2000;
const UNTIL_WOKEN_MS = 60_000;
const TURN_CHECK_MS = 1000;
/** The longest pause after a failure: while the uCDN waits, while a dCDN that is owed a removal is away, and otherwise. */
const RETRY_MS = { awaited: 10_000, away: 30_000, late: 600_000 };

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
        if (!(err instanceof StoreUnavailable))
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
    if (this.context.awaitsReload(forward.tenant)) return TURN_CHECK_MS;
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
      if (error instanceof StoreUnavailable) throw error;
      return this.#failed(forward, link, error);
    }
  }

  async #step(forward: Forward, link: Link, woken: AbortSignal): Promise<number> {
    const { order, passage } = forward;
    const { url } = passage;
    if (url === undefined) {
      if (isOwed(forward) && !(await this.#isStillWanted(forward))) {
        await this.context.record(forward, { passage: { behind: false } });
        return 0;
      }
      if (!order && !woken.aborted) await this.#awaitTurn(link, woken);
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

  /** The removals ahead may be owed for hours, so their failures count as this forward's own. */
  async #awaitTurn(link: Link, woken: AbortSignal): Promise<void> {
    const over = new AbortController();
    const watch = async () => {
      for await (const _ of setInterval(TURN_CHECK_MS, undefined, { signal: over.signal })) link.throwIfFailing();
    };
    try {
      await Promise.race([this.turn, once(woken, "abort", { signal: over.signal }), watch()]);
    } finally {
      over.abort();
    }
  }

  async #isStillWanted({ trigger: seq, order }: Forward): Promise<boolean> {
    const [trigger] = await this.context.read.triggers.get([seq]);
    return !order && trigger?.deleted === false && !hasClosed({ end: trigger.schedule.deadline }, Date.now());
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

    const isRefusal = passage.url === undefined && hasStatus(error, 400, 403, 413, 422);
    // Like a node that was away, a dCDN would otherwise serve the old copy once it is back.
    const isMissed = passage.url === undefined && isTheirs && !isRefusal && (error.transient || error.hadNoEffect);
    const staysOwed = isMissed && forward.removal && !order;
    if (staysOwed && isOwed(forward)) {
      const isAway = error.transient && error.hadNoEffect;
      // A failure that may be this trigger's alone must not hold up every preposition.
      if (!isAway) this.tell.delivered();
      return Math.max(backoff(this.#failing.attempts++, 200, isAway ? RETRY_MS.away : RETRY_MS.late), link.restMs + 1);
    }

    // Late counts are asked for until the trigger expires.
    const isLate = passage.endedAt !== undefined && order === passage.obeyed;
    const patienceMs = isTheirs ? link.settings["give-up-after"] : OWN_FAULT_MS;
    const leftMs = isLate ? Number.POSITIVE_INFINITY : this.#failing.since + patienceMs - Date.now();
    if (isPassing && leftMs > 0) {
      const pauseMs = backoff(this.#failing.attempts++, 200, isLate ? RETRY_MS.late : RETRY_MS.awaited);
      return Math.min(Math.max(pauseMs, link.restMs + 1), leftMs);
    }

    const relay = new Relay(this.context.cdnId, link.settings, passage.cdnId);
    if (!isTheirs)
      return this.#giveUp(forward, cause, relay.own({ code: "ecdn" }, "was lost sight of by a fault here"));
    if (staysOwed) {
      const what = "could not be given the trigger, and will be sent it when it can be";
      return this.#giveUp(forward, cause, relay.own({ code: "ecdn" }, what, cause), { behind: true });
    }
    const lost = passage.url === undefined ? "could not be given the trigger" : "could not be followed to the end";
    const what = isRefusal ? "has refused the trigger" : lost;
    return this.#giveUp(forward, cause, relay.own({ code: isRefusal ? "ereject" : "ecdn" }, what, cause));
  }

  async #giveUp(forward: Forward, cause: string, error: Relayed, rest: Passage = {}): Promise<number> {
    const message = rest.behind
      ? "a dCDN has missed a removal, and will be sent it later"
      : "gave up on a dCDN's part of a trigger";
    this.context.log.warn({ ...this.#about(), cause }, message);
    const { endedAt = Date.now(), url, inexact } = forward.passage;
    // It may go on working there, unseen.
    const isCutShort = url !== undefined && forward.passage.endedAt === undefined;
    const passage = { endedAt, behind: false, obeyed: forward.order, inexact: inexact || isCutShort, ...rest };
    await this.context.record(forward, { passage, errors: [error] });
    this.#failing = undefined;
    return 0;
  }

  #about() {
    const { tenant, dcdn, triggerId } = this.first;
    return { tenant, trigger: triggerId, dcdn: shown(dcdn) };
  }
}
