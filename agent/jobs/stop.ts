import { setMaxListeners } from "node:events";

/**
 * Stops some jobs. It does what an `AbortController` does, but makes one only when its signal is asked for, because that
 * costs more than all else that the runner does for a short job.
 */
export class Stop {
  aborted = false;
  /** The outcome to report for a job that has been stopped. It is undefined if the job is to run again later. */
  outcome: "cancelled" | "expired" | undefined;
  #controller: AbortController | undefined;

  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      setMaxListeners(0, this.#controller.signal);
      if (this.aborted) this.#controller.abort(this.outcome);
    }
    return this.#controller.signal;
  }

  abort(outcome?: Stop["outcome"]): void {
    if (this.aborted) return;
    this.aborted = true;
    this.outcome = outcome;
    this.#controller?.abort(outcome);
  }

  throwIfAborted(): void {
    if (this.aborted) this.signal.throwIfAborted();
  }
}
