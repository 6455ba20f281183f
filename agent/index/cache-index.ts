import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../shared/errors.js";
import type { Log } from "../../shared/log.js";
import { formatKey, keyOf, parseUrl } from "../../shared/match/url.js";
import { PeriodicTask } from "../../shared/periodic-task.js";
import type { Thread } from "../../shared/thread.js";
import type { CacheEntry } from "../caches/cache.js";
import type { Driver, Observer, PreparedRemoval } from "../caches/driver.js";
import { type Reach, type Removing, reachByUrl } from "../caches/reach.js";
import type { Change, FolderListing, StoredEntry } from "../caches/stored-entry.js";
import { isDamage } from "../database.js";
import { HeldRemovals } from "./held-removals.js";
import { BUILDING, describeProgress } from "./progress.js";
import { setAmount, type Totals } from "./totals.js";
import type { IndexMethods } from "./worker.js";

export type IndexThread = Pick<Thread<IndexMethods>, "call" | "together">;

const LONGEST_BATCH = 4096;
const BATCH_MS = 5;
const RETRY_MS = 2000;
const PROGRESS_MS = 1000;
/** A checkpoint is taken this long after a change, or sooner after many, since saving those holds up the removals. */
const CHECKPOINT_MS = 5000;
const MANY_CHANGES = 2000;
/** A checkpoint is put off by a second while a removal is searching, up to this many times. */
const MOST_POSTPONEMENTS = 3;

function purgeOf(url: string): Removing {
  const key = keyOf(parseUrl(url));
  return { action: "purge", selectors: [{ kind: "keys", keys: [formatKey(key)] }], hosts: [key.host] };
}

/**
 * Keeps the index, which lives on a worker thread, equal to what the cache holds. It sends the cache's changes there in
 * batches, and saves the index with the cache's checkpoints. At the start, and whenever a change may have been lost,
 * it builds the index: from its last checkpoint if the cache can tell what has changed since, and otherwise from
 * nothing. A removal finds its entries in the index, so promise 2 of docs/guarantees.md depends on `sync` and
 * `whole`.
 */
export class CacheIndex implements Observer {
  totals: Totals = { objects: 0, bytes: 0, byScope: new Map() };
  /** Why the index is not complete, for as long as it is not. The node is not ready meanwhile. */
  whyIncomplete: string | undefined = BUILDING;
  #changes: Change[] = [];
  readonly #held = new HeldRemovals((id) => this.#enqueue(id));
  #timer: NodeJS.Timeout | undefined;
  #retry: NodeJS.Timeout | undefined;
  /** Resolves when all the batches sent so far have been applied or have failed. */
  #applied: Promise<void> = Promise.resolve();
  /** True if the index must be built before it can be trusted. */
  #stale = true;
  #building: Promise<void> | undefined;
  #closed = false;
  #checks = 0;
  #postponed = 0;
  /** How many changes have come since the last checkpoint, and when that was. */
  #unsaved = { changes: 0, since: 0 };
  readonly #checkpoints: PeriodicTask;

  constructor(
    readonly thread: IndexThread,
    readonly cache: Driver,
    readonly log: Log,
    /** `rate` is the most objects a second that are read from a cache that is listed whole. */
    readonly node: { rate?: number; tier?: number } = {},
  ) {
    const onError = (error: unknown) => log.debug({ cause: messageOf(error) }, "the cache has given no checkpoint");
    this.#checkpoints = new PeriodicTask(1000, () => this.#checkpointIfDue(), onError);
  }

  stored(entry: StoredEntry): void {
    this.#held.release(entry.id);
    this.#enqueue(entry);
  }

  removed(id: string): void {
    this.#held.take(id);
  }

  /** Keeps the removals of these entries from the index until `sendChanges`, or until it is needed for another job. */
  holdRemovals(job: number, entries: readonly CacheEntry[]): void {
    // A listing does not go through `stored`, so a removal that was held would overtake it.
    if (!this.#stale && !this.#building) this.#held.expect(job, entries);
  }

  checkpoint(text: string): void {
    if (this.#stale || this.#building) return;
    // The index must be saved with exactly the changes that came before the checkpoint, so nothing is awaited between.
    this.sendChanges();
    const before = this.#unsaved;
    this.#unsaved = { changes: 0, since: performance.now() };
    this.thread.call("save", text).then(
      (isSaved) => {
        if (!isSaved) this.#unsaved = { ...before, changes: before.changes + this.#unsaved.changes };
      },
      (error) => {
        if (!this.#closed) this.log.error({ cause: messageOf(error) }, "the index cannot be saved");
        this.lostTrack();
      },
    );
  }

  lostTrack({ mayStayReady = false } = {}): void {
    if (this.#closed) return;
    this.#stale = true;
    if (!mayStayReady) this.whyIncomplete ??= BUILDING;
    // If the build fails, it is tried again, and the next job reports the cause.
    this.whole().catch(() => {});
  }

  /**
   * Resolves when the index has every change that the cache has made so far, even those that it had not reported. A
   * removal calls this before it searches, so that it finds every entry that was stored before it came. A build that is
   * due comes first, and then the cache is flushed, which brings in what has changed during the build. `coming`
   * are the removals for which `prepare` will be called next, if they are known.
   */
  async sync(coming?: readonly Removing[]): Promise<void> {
    if (this.#stale || this.#building) await this.whole();
    await this.cache.flush?.(coming);
    await this.whole();
  }

  /**
   * Resolves when the index has every change that the cache has reported, and the late fills among them have been dealt
   * with. It builds the index first if that is needed, and rejects if that fails. Unlike `sync`, it does not flush the
   * cache, so it is cheap enough to call before each batch of a search.
   *
   * The cache may lose track at any time, and the index then goes back. So a call to the worker thread is sure to see
   * a complete index only if it is made at once after this resolves, with no `await` between. With the position
   * of a job, the index may still have the entries that this job has removed.
   */
  async whole(job?: number): Promise<void> {
    do {
      while (this.#stale || this.#building) {
        this.#building ??= this.#build().finally(() => {
          this.#building = undefined;
          this.#checkpoints.soon();
        });
        await this.#building;
      }
      if (job !== this.#held.job) this.#held.releaseAll();
      await this.#send();
    } while (this.#stale || this.#building);
  }

  /** Prepares removals that have one action and the same hosts. It must be called after `sync`, and changes nothing. */
  async prepare(action: Removing["action"], removals: readonly Removing[]): Promise<PreparedRemoval> {
    const { cache, thread } = this;
    if (cache.prepare) return this.#verified(await cache.prepare(action, removals), removals);
    return {
      // The cache's set-up may change while a job waits for its turn, so this is worked out only when it is asked for.
      reachOf: (removal) => this.#reachOf(removal),
      remove: (entries) => cache[action](entries),
      async removeUnlisted() {
        if (!cache.removeUnlisted || !removals[0]) return false;
        const selectors = removals.flatMap((removal) => removal.selectors);
        return cache.removeUnlisted(await thread.call("areasOf", { selectors, hosts: removals[0].hosts }));
      },
    };
  }

  async #verified(prepared: PreparedRemoval, removals: readonly Removing[]): Promise<PreparedRemoval> {
    if (!prepared.verify) return prepared;
    await this.whole();
    for await (const entries of this.#search(removals.map(prepared.reachOf))) await prepared.verify(entries);
    return prepared;
  }

  /** Gives the entries that the reaches find, in batches. It claims and counts nothing. */
  async *#search(reaches: Reach[]): AsyncGenerator<CacheEntry[]> {
    const name = `check ${++this.#checks}`;
    let next = Promise.all([
      this.thread.call("beginUncounted", name, reaches),
      this.thread.call("nextUncounted", name),
    ]).then(([, batch]) => batch);
    try {
      for (let batch = await next; !batch.last; batch = await next) {
        next = this.thread.call("nextUncounted", name);
        next.catch(() => {});
        if (batch.entries.length > 0) yield batch.entries;
      }
    } finally {
      this.thread.call("endUncounted", name).catch(() => {});
    }
  }

  async #idsIn(reaches: Reach[], most: number): Promise<string[] | undefined> {
    const ids: string[] = [];
    for await (const entries of this.#search(reaches)) for (const { id } of entries) if (ids.push(id) > most) return;
    return ids;
  }

  #reachOf(removal: Pick<Removing, "selectors" | "hosts">): Reach {
    return this.cache.reachOf?.(removal) ?? reachByUrl(removal);
  }

  /** Gives the entries that a purge of each URL would remove, after every change that the cache has made so far. */
  async lookup(urls: readonly string[]): Promise<CacheEntry[][]> {
    await this.sync();
    const reaches = urls.map((url) => this.#reachOf(purgeOf(url)));
    return this.thread.call("lookup", reaches).catch((error) => {
      if (isDamage(error)) this.lostTrack();
      throw error;
    });
  }

  /** Gives the entries that a removal would find. It must be called after `sync`. */
  async entriesOf(removal: Removing): Promise<CacheEntry[]> {
    const prepared = await this.prepare(removal.action, [removal]);
    await this.whole();
    return (await this.thread.call("lookup", [prepared.reachOf(removal)])).flat();
  }

  /** Sends the changes that the cache has reported to the index, without waiting for more. */
  sendChanges(): void {
    this.#held.releaseAll();
    this.#sendQueued();
  }

  /** Takes a last checkpoint, so that the next start has little to read. */
  async close(): Promise<void> {
    await this.#checkpoints.close();
    if (!this.#stale && !this.#building) await this.cache.reportCheckpoint?.().catch(() => {});
    this.#closed = true;
    clearTimeout(this.#retry);
    clearTimeout(this.#timer);
  }

  async #checkpointIfDue(): Promise<void> {
    const { changes, since } = this.#unsaved;
    const isDue = changes >= MANY_CHANGES || (changes > 0 && performance.now() - since >= CHECKPOINT_MS);
    if (!isDue || this.#stale || this.#building) return;
    if (this.#held.job !== undefined && ++this.#postponed <= MOST_POSTPONEMENTS) return;
    this.#postponed = 0;
    await this.cache.reportCheckpoint?.();
  }

  async #compare(listings: FolderListing[]): Promise<string[]> {
    const [, { totals, unknown }] = await Promise.all([this.#send(), this.thread.call("compare", listings)]);
    this.totals = totals;
    return unknown;
  }

  /** Brings the index up to date from the cache's list. If that fails, another build is scheduled. */
  async #build(): Promise<void> {
    this.#stale = false;
    this.#held.releaseAll();
    this.#changes = [];
    const began = performance.now();
    let listed = 0;
    const showProgress = setInterval(() => {
      if (!this.whyIncomplete?.startsWith(BUILDING)) return;
      this.whyIncomplete = describeProgress(this.cache.progress ?? { done: listed }, performance.now() - began);
    }, PROGRESS_MS).unref();
    try {
      const { checkpoint, totals } = await this.thread.call("reopen");
      this.totals = totals;
      const earlier = { compare: this.#compare.bind(this), idsIn: this.#idsIn.bind(this) };
      const { isWhole, batches } = await this.cache.list(
        checkpoint === undefined ? undefined : { checkpoint, ...earlier },
      );
      if (isWhole) this.whyIncomplete ??= BUILDING;
      if (isWhole && checkpoint !== undefined) this.totals = await this.thread.call("clear");
      let written: Promise<void> = Promise.resolve();
      for await (const changes of batches) {
        if (this.#closed) throw new Error("the agent is stopping");
        if (listed === 0 && changes.length > 0) this.whyIncomplete &&= BUILDING;
        listed += changes.length;
        // The cache reads its next batch while this one is being written.
        const before = written;
        written = this.#sendAfterQueued("json" in changes ? changes.json : JSON.stringify(changes));
        written.catch(() => {});
        await before;
        if (isWhole) await this.#keepPace(listed, began);
      }
      await written;
      await this.#send();
      await this.thread.call("listingDone");
      if (!this.#stale) this.whyIncomplete = undefined;
      this.#unsaved.changes = MANY_CHANGES;
      const { objects, bytes } = this.totals;
      this.log.info({ objects, bytes, read: listed, isWhole }, "indexed the cache");
    } catch (error) {
      this.#stale = true;
      this.whyIncomplete = `the cache cannot be indexed: ${messageOf(error)}`;
      clearTimeout(this.#retry);
      if (!this.#closed) this.#retry = setTimeout(() => this.#stale && this.lostTrack(), RETRY_MS);
      throw error;
    } finally {
      clearInterval(showProgress);
    }
  }

  async #keepPace(listed: number, began: number): Promise<void> {
    const dueAt = began + (1000 * listed) / (this.node.rate ?? Number.POSITIVE_INFINITY);
    while (!this.#closed && performance.now() < dueAt) await sleep(Math.min(dueAt - performance.now(), 100));
  }

  #enqueue(change: Change): void {
    if (this.#closed) return;
    this.#unsaved.changes++;
    if (this.#changes.push(change) >= LONGEST_BATCH) this.#sendQueued();
    else this.#timer ??= setTimeout(() => this.#sendQueued(), BATCH_MS);
  }

  #sendQueued(): void {
    this.#send().catch(() => {
      if (!this.#building) this.lostTrack();
    });
  }

  /** Sends the queued changes to the index. It resolves when they and all earlier batches have been dealt with. */
  #send(): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    return this.#changes.length === 0 ? this.#applied : this.#sendJson(JSON.stringify(this.#changes.splice(0)));
  }

  async #sendAfterQueued(json: string): Promise<void> {
    await Promise.all([this.#send(), this.#sendJson(json)]);
  }

  #sendJson(json: string): Promise<void> {
    const applied = this.#apply(json).catch((error) => {
      // The next build reads the cache again, and so finds whatever was lost here, including late fills.
      this.#stale = true;
      throw error;
    });
    this.#applied = Promise.allSettled([this.#applied, applied]).then(() => {});
    return applied.then(() => this.#applied);
  }

  /** Writes changes to the index, and purges or invalidates the late fills among them. */
  async #apply(json: string): Promise<void> {
    const [amounts, late] = await this.thread.call("apply", json).catch((error) => {
      throw new Error(`the index cannot be written: ${messageOf(error)}`);
    });
    for (const [scope, objects, bytes] of amounts) setAmount(this.totals, scope, { objects, bytes });
    if (!late) return;
    if (late.purge.length > 0) await this.cache.purge(late.purge);
    if (late.invalidate.length > 0) await this.cache.invalidate(late.invalidate);
    await this.thread.call("lateFillsRemoved", late.batch);
  }
}
