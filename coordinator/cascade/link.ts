import { backoff } from "../../shared/backoff.js";
import { Endpoint } from "../../shared/client/endpoint.js";
import { TriggerClientError } from "../../shared/client/error.js";
import { LONGEST_PAUSE_MS, type Poll, type Poller } from "../../shared/client/poller.js";
import { Slots } from "../../shared/slots.js";
import type { Downstream } from "./settings.js";

/** Requests that the dCDN is asked to hold cost it little, so there may be this many for each unit of `concurrency`. */
const HELD_PER_SLOT = 4;

/** The way to one dCDN of one tenant. It shares no connection and no queue with any other. */
export class Link {
  readonly endpoint: Endpoint;
  /** Apart, so that a new purge never queues behind polls, nor a running trigger behind ended ones. */
  readonly #slots: Record<"command" | "poll" | "late", Slots>;
  #held = 0;
  #outage: { error: TriggerClientError; until: number; failures: number } | undefined;

  constructor(readonly settings: Downstream) {
    const { url, token, ca, cert, key, edition, concurrency } = settings;
    this.endpoint = new Endpoint({ url, token, edition, tls: { ca, cert, key } });
    this.#slots = { command: new Slots(concurrency), poll: new Slots(concurrency), late: new Slots(1) };
  }

  /** For how much longer the dCDN is being left alone. */
  get restMs(): number {
    return Math.max((this.#outage?.until ?? 0) - Date.now(), 0);
  }

  /** Throws the last failure of the dCDN as a whole, unless it has answered since. */
  throwIfFailing(): void {
    if (this.#outage) throw new TriggerClientError(this.#outage.error.message, { transient: true, hadNoEffect: true });
  }

  command<T>(requests: () => Promise<T>): Promise<T> {
    return this.#slots.command.run(() => this.#unlessResting(requests));
  }

  /** For a trigger that has not ended there. */
  async poll(poller: Poller, signal: AbortSignal): Promise<Poll> {
    if (this.endpoint.holdsRequests === false || this.#held >= this.settings.concurrency * HELD_PER_SLOT) {
      const mayTry = this.endpoint.holdsRequests === false;
      return this.#slots.poll.run(() => this.#unlessResting(() => poller.poll(mayTry, signal)));
    }
    this.#held++;
    try {
      return await this.#unlessResting(() => poller.poll(true, signal));
    } finally {
      this.#held--;
    }
  }

  /** For one that has ended, and whose counts may grow. */
  pollLate(poller: Poller, signal: AbortSignal): Promise<Poll> {
    return this.#slots.late.run(() => this.#unlessResting(() => poller.poll(false, signal)));
  }

  /** While the dCDN as a whole is failing, its last failure stands for every request, so no queue builds up. */
  async #unlessResting<T>(requests: () => Promise<T>): Promise<T> {
    if (this.restMs > 0) this.throwIfFailing();
    try {
      const outcome = await requests();
      if (this.restMs === 0) this.#outage = undefined;
      return outcome;
    } catch (error) {
      if (error instanceof TriggerClientError && error.transient) this.#failed(error);
      throw error;
    }
  }

  #failed(error: TriggerClientError): void {
    const { status, retryAfterMs } = error;
    // These may be about one trigger alone.
    if ((status === 500 || status === 409) && retryAfterMs === undefined) return;
    const failures = (this.#outage?.failures ?? 0) + Number(this.restMs === 0);
    const restMs = Math.max(backoff(failures, 100, 10_000), retryAfterMs ?? 0, this.restMs);
    this.#outage = { error, failures, until: Date.now() + Math.min(restMs, LONGEST_PAUSE_MS) };
  }
}
