import type { WorkerOptions } from "node:worker_threads";
import { backoff } from "./backoff.js";
import { messageOf } from "./errors.js";
import type { Log } from "./log.js";
import { type Methods, Thread } from "./thread.js";

/** What the owner of a `LastingThread` does about its death. */
export interface Recovery<Api extends Methods> {
  log: Log;
  /** Brings a new worker into the state in which it takes calls. If it rejects, another worker is tried. */
  reopen(thread: Thread<Api>): Promise<void>;
  /** Called when the worker has died, and all that it held in memory is lost. */
  onDeath(): void;
}

/**
 * Options for a worker whose objects are short-lived. V8 would otherwise let the young ones take 48 MB, and with a limit
 * of 2 GB or more it lets the old ones grow fourfold between two collections.
 */
export const SMALL_HEAP: WorkerOptions = {
  resourceLimits: { maxYoungGenerationSizeMb: 12, maxOldGenerationSizeMb: 1536 },
};

/** A worker that has lived this long is replaced at once, and one that dies sooner after a growing pause. */
const STEADY_MS = 60_000;

/** A worker thread that is started again whenever it dies. Until it is back, each call rejects with the cause. */
export class LastingThread<Api extends Methods> {
  #thread: Thread<Api>;
  /** The worker that is being opened. */
  #next: Thread<Api> | undefined;
  #deaths = 0;
  #timer: NodeJS.Timeout | undefined;
  #isClosed = false;

  constructor(
    readonly file: URL,
    readonly recovery: Recovery<Api>,
    readonly options: WorkerOptions = {},
  ) {
    this.#thread = this.#watched(new Thread(file, options));
  }

  call: Thread<Api>["call"] = (method, ...args) => this.#thread.call(method, ...args);
  together: Thread<Api>["together"] = (work) => this.#thread.together(work);

  async close(): Promise<void> {
    this.#isClosed = true;
    clearTimeout(this.#timer);
    await Promise.all([this.#thread.close(), this.#next?.close()]);
  }

  #watched(thread: Thread<Api>): Thread<Api> {
    const began = performance.now();
    void thread.exited.then((error) => {
      if (this.#isClosed) return;
      if (performance.now() - began > STEADY_MS) this.#deaths = 0;
      this.#replaceSoon(error);
      this.recovery.onDeath();
    });
    return thread;
  }

  #replaceSoon(error: unknown): void {
    this.recovery.log.error({ cause: messageOf(error) }, "a worker thread has died; starting it again");
    this.#timer = setTimeout(() => void this.#replace(), backoff(this.#deaths++, 100, 10_000));
  }

  async #replace(): Promise<void> {
    let next: Thread<Api> | undefined;
    try {
      next = this.#next = new Thread(this.file, this.options);
      await this.recovery.reopen(next);
      this.#thread = this.#watched(next);
    } catch (error) {
      await next?.close();
      if (!this.#isClosed) this.#replaceSoon(error);
    }
  }
}
