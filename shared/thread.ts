import { parentPort, Worker, type WorkerOptions } from "node:worker_threads";
import { codeOf, messageOf } from "./errors.js";

export type Methods = Record<string, (...args: never[]) => unknown>;
// Arrays cross between threads faster than objects, whose names have to be looked up.
type Call = [id: number, method: string, args: never[]];
type Answer = [id: number, value: unknown, error?: string, code?: string];

/** A worker calls this to answer the calls of the `Thread` that started it. */
export function serve(methods: Methods, onError?: (error: unknown) => void): void {
  const failure = (id: number, error: unknown): Answer => {
    onError?.(error);
    return [id, undefined, messageOf(error), codeOf(error)];
  };
  parentPort?.on("message", async (calls: Call[]) => {
    const answers: Answer[] = [];
    for (const [id, method, args] of calls) {
      try {
        answers.push([id, await methods[method]?.(...args)]);
      } catch (error) {
        answers.push(failure(id, error));
      }
    }
    try {
      parentPort?.postMessage(answers);
    } catch (error) {
      parentPort?.postMessage(calls.map(([id]) => failure(id, error)));
    }
  });
}

/**
 * Makes typed calls into a worker thread. Calls start in the order made, and an error keeps its message and its code.
 */
export class Thread<Api extends Methods> {
  /** Resolves to the cause once the worker has ended in any way, and has let go of its files. */
  readonly exited: Promise<Error>;
  readonly #worker: Worker;
  readonly #waiting = new Map<number, { resolve(value: never): void; reject(error: Error): void }>();
  #nextId = 0;
  #gathered: Call[] | undefined;
  #ended: Error | undefined;

  constructor(file: URL, options: WorkerOptions = {}) {
    // A host program's own flags, such as --input-type, are not valid for a worker.
    this.#worker = new Worker(file, { execArgv: [], ...options });
    this.#worker.on("message", (answers: Answer[]) => {
      for (const [id, value, error, code] of answers) {
        const call = this.#waiting.get(id);
        this.#waiting.delete(id);
        if (error === undefined) call?.resolve(value as never);
        else call?.reject(Object.assign(new Error(error), { code }));
      }
    });
    this.#worker.on("error", (error) => this.#end(error));
    this.exited = new Promise((resolve) => {
      this.#worker.on("exit", () => resolve(this.#end(new Error("the worker thread has stopped"))));
    });
  }

  call<Name extends keyof Api & string>(
    method: Name,
    ...args: Parameters<Api[Name]>
  ): Promise<Awaited<ReturnType<Api[Name]>>> {
    return new Promise((resolve, reject) => {
      if (this.#ended) return reject(this.#ended);
      const id = this.#nextId++;
      this.#waiting.set(id, { resolve, reject });
      if (this.#gathered) this.#gathered.push([id, method, args]);
      else this.#worker.postMessage([[id, method, args]]);
    });
  }

  /** Has the calls that `work` makes share one trip. They run one after another, and are answered when all have ended. */
  together<T>(work: () => T): T {
    const calls: Call[] = [];
    this.#gathered = calls;
    try {
      return work();
    } finally {
      this.#gathered = undefined;
      this.#worker.postMessage(calls);
    }
  }

  async close(): Promise<void> {
    await this.#worker.terminate();
  }

  #end(error: Error): Error {
    this.#ended ??= error;
    for (const call of this.#waiting.values()) call.reject(this.#ended);
    this.#waiting.clear();
    return this.#ended;
  }
}
