import { messageOf } from "../../shared/errors.js";
import type { Log } from "../../shared/log.js";
import type { Thread } from "../../shared/thread.js";
import type { CacheEntry, CacheObserver } from "../caches/cache.js";
import type { Driver } from "../caches/driver.js";
import type { Change, Totals } from "./entries.js";
import type { IndexMethods } from "./worker.js";

export type IndexThread = Thread<IndexMethods>;

const LONGEST_BATCH = 4096;
const BATCH_MS = 5;
const BUILDING = "building the index of the cache";
const RETRY_MS = 2000;

/** Keeps the index on the worker thread equal to the cache. */
export class CacheIndex implements CacheObserver {
  totals: Totals = { objects: 0, bytes: 0, byHost: new Map() };
  /** Why the index is not whole, while it is not. */
  trouble: string | undefined = BUILDING;
  #changes: Change[] = [];
  #timer: NodeJS.Timeout | undefined;
  #retry: NodeJS.Timeout | undefined;
  #applied: Promise<void> = Promise.resolve();
  #stale = true;
  #building: Promise<void> | undefined;
  #closed = false;

  constructor(
    readonly thread: IndexThread,
    readonly cache: Driver,
    readonly log: Log,
  ) {}

  stored(entry: CacheEntry): void {
    this.#note(entry);
  }

  removed(id: string): void {
    this.#note(id);
  }

  lostTrack(): void {
    if (this.#closed) return;
    this.#stale = true;
    this.trouble ??= BUILDING;
    // If this fails it is tried again, and the next job reports the cause.
    this.whole().catch(() => {});
  }

  /** Resolves when the index has every change that the cache has made so far. */
  async sync(): Promise<void> {
    if (this.#stale || this.#building) await this.whole();
    await this.cache.flush?.();
    await this.whole();
  }

  /** Resolves when the index has every change that the cache has reported. A call made at once sees all of it. */
  async whole(): Promise<void> {
    do {
      while (this.#stale || this.#building) {
        this.#building ??= this.#build().finally(() => {
          this.#building = undefined;
        });
        await this.#building;
      }
      await this.#send();
    } while (this.#stale || this.#building);
  }

  async lookup(url: string): Promise<CacheEntry[]> {
    await this.sync();
    return this.thread.call("lookup", url);
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#retry);
    clearTimeout(this.#timer);
  }

  async #build(): Promise<void> {
    this.#stale = false;
    this.#changes = [];
    try {
      await this.thread.call("clear");
      this.totals = { objects: 0, bytes: 0, byHost: new Map() };
      let written: Promise<void> = Promise.resolve();
      for await (const entries of this.cache.list()) {
        if (this.#closed) throw new Error("the agent is stopping");
        for (const entry of entries) this.#changes.push(entry);
        // The cache reads its next batch while this one is being written.
        const before = written;
        written = this.#send();
        written.catch(() => {});
        await before;
      }
      await written;
      await this.#send();
      await this.thread.call("listed");
      if (!this.#stale) this.trouble = undefined;
      this.log.info({ objects: this.totals.objects, bytes: this.totals.bytes }, "indexed the cache");
    } catch (error) {
      this.#stale = true;
      this.trouble = `the cache cannot be indexed: ${messageOf(error)}`;
      clearTimeout(this.#retry);
      if (!this.#closed) this.#retry = setTimeout(() => this.#stale && this.lostTrack(), RETRY_MS);
      throw error;
    }
  }

  #note(change: Change): void {
    if (this.#closed) return;
    const send = () => void this.#send().catch(() => this.#building || this.lostTrack());
    if (this.#changes.push(change) >= LONGEST_BATCH) send();
    else this.#timer ??= setTimeout(send, BATCH_MS);
  }

  #send(): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#changes.length === 0) return this.#applied;
    const applied = this.#apply(this.#changes.splice(0)).catch((error) => {
      // Reading the cache again finds whatever was lost here, late landings included.
      this.#stale = true;
      throw error;
    });
    this.#applied = Promise.allSettled([this.#applied, applied]).then(() => {});
    return applied.then(() => this.#applied);
  }

  async #apply(changes: Change[]): Promise<void> {
    const { totals, late } = await this.thread.call("apply", JSON.stringify(changes)).catch((error) => {
      throw new Error(`the index cannot be written: ${messageOf(error)}`);
    });
    this.totals = totals;
    if (late.purge.length > 0) await this.cache.purge(late.purge);
    if (late.invalidate.length > 0) await this.cache.invalidate(late.invalidate);
  }
}
