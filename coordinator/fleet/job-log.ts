import type { JobHead } from "../store/jobs.js";
import type { Store } from "../store/store.js";

const BYTES_KEPT = 16 * 2 ** 20;

/** The log as delivery sees it. Recent messages are kept as bytes, which all the sockets share. */
export class JobLog {
  readonly #messages = new Map<number, Buffer>();
  #bytes = 0;
  #trimmedAt = 0;

  private constructor(
    readonly store: Store,
    readonly epoch: string,
    public head: number,
  ) {}

  static open(store: Store): Promise<JobLog> {
    return store.write(async (tx) => new JobLog(store, await tx.jobs.beginEpoch(), await tx.jobs.head()));
  }

  appended(job: JobHead, message: string): void {
    this.head = job.position;
    this.#keep(job.position, message);
  }

  async message(position: number): Promise<Buffer> {
    const kept = this.#messages.get(position);
    if (kept) return kept;
    const message = await this.store.read.jobs.message(position);
    if (message === undefined) throw new Error(`job ${position} has left the log`);
    return this.#messages.get(position) ?? this.#keep(position, message);
  }

  /** Lets go of the messages that were already in the log at the last call. */
  trim(): void {
    for (const [position, { length }] of this.#messages) {
      if (position > this.#trimmedAt) continue;
      this.#messages.delete(position);
      this.#bytes -= length;
    }
    this.#trimmedAt = this.head;
  }

  #keep(position: number, message: string): Buffer {
    const bytes = Buffer.from(message);
    this.#messages.set(position, bytes);
    this.#bytes += bytes.length;
    if (this.#bytes <= BYTES_KEPT) return bytes;
    for (const [oldest, { length }] of this.#messages) {
      if (this.#bytes <= BYTES_KEPT / 2) break;
      this.#messages.delete(oldest);
      this.#bytes -= length;
    }
    return bytes;
  }
}
