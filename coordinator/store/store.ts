import { randomUUID } from "node:crypto";
import { EventEmitter } from "node:events";
import { setImmediate as nextTurn } from "node:timers/promises";
import { type Connection, isPostgres, StoreUnavailable } from "./connection.js";
import type { Event, Events } from "./events.js";
import { Feed, type FeedCursor } from "./feed.js";
import { Known } from "./known.js";
import { Peers } from "./peers.js";
import { openPostgres } from "./postgres.js";
import { openSqlite } from "./sqlite.js";
import { Tables } from "./tables.js";

/**
 * A transaction that has been open for this long makes the store count as unwritable. It is longer than a frozen
 * coordinator can hold up the others.
 */
const STALLED_MS = 10_000;

/** The events that concern this coordinator alone, and are not announced by a transaction. */
interface OwnEvents {
  /** The database has not answered for so long that the other coordinators may soon go on without this one. */
  "cut-off": [cause: string];
  /** Something has happened that the operator should see in the log. */
  notice: [message: string, cause?: string];
  /**
   * The other coordinators have gone on without this one, or the store has been restored. Nothing more can be written,
   * and what this coordinator holds in memory is out of date.
   */
  "must-restart": [];
}

interface Write {
  work(tx: Tables): Promise<unknown>;
  maySyncLast: boolean;
  resolve(value: never): void;
  reject(error: unknown): void;
}

/**
 * The coordinators' durable state. Once a transaction of any coordinator has been committed, the store emits its
 * events, in the order of the commits.
 */
export class Store extends EventEmitter<Events & OwnEvents> {
  /** The tables, for reads outside a transaction. */
  readonly read: Tables;
  /** The coordinators that are running, the longest-running first. */
  coordinators: string[];
  /** Whether the event `must-restart` has occurred. Every write fails from then on. */
  mustRestart = false;
  /** Whether this coordinator caused the event that is being emitted. It has a meaning only inside a listener. */
  isOwnEvent = true;
  readonly #feed: Feed | undefined;
  readonly #peers: Peers | undefined;
  #known = new Known();
  #failed = false;
  /** When the open transaction began, on the monotonic clock. */
  #begunAt: number | undefined;
  #queue: Write[] = [];
  #writing: Promise<void> | undefined;
  #closed = false;

  private constructor(
    readonly connection: Connection,
    /** The ID of this run of this coordinator. */
    readonly self: string,
  ) {
    super();
    this.setMaxListeners(0);
    this.read = new Tables(connection.db);
    this.coordinators = [self];
    const { db, sharing } = connection;
    if (!sharing) return;
    const feed = new Feed(
      db,
      (event) => this.#emitEvent(event, false),
      () => this.#requireRestart(),
    );
    sharing.onNotice = () => void feed.catchUp().catch(() => {});
    this.#feed = feed;
    this.#peers = new Peers({
      id: self,
      sharing,
      feed,
      write: (work) => this.write(work),
      onCutOff: (cause) => this.emit("cut-off", cause),
      notify: (...notice) => this.emit("notice", ...notice),
    });
  }

  /** Opens and migrates the store at `location`, which is a SQLite file's path or a PostgreSQL database's URL. */
  static async open(location: string): Promise<Store> {
    const self = randomUUID();
    const store = new Store(await (isPostgres(location) ? openPostgres(location, self) : openSqlite(location)), self);
    await store.#peers?.join().catch(async (error) => {
      await store.close();
      throw error;
    });
    return store;
  }

  /** Whether other coordinators may be using the store. */
  get isShared(): boolean {
    return this.#feed !== undefined;
  }

  /**
   * Runs `work` in a transaction, and resolves once that is synced to disk. The events of all earlier transactions have
   * been emitted when `work` runs.
   *
   * Writes that arrive together share a transaction, and so one sync. If that transaction fails for any reason but an
   * outage, each write is run again by itself. So `work` must change nothing outside the store except through
   * `afterCommit`, and it must not use `read`.
   *
   * `maySyncLast` is for work that would be done again if a power cut undid it. The answers that follow at once from the
   * commit may then leave before the sync.
   */
  write<T>(work: (tx: Tables) => Promise<T>, { maySyncLast = false } = {}): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#closed) return reject(new StoreUnavailable("the coordinator is stopping"));
      this.#queue.push({ work, maySyncLast, resolve, reject });
      this.#writing ??= this.#drain();
    });
  }

  /**
   * Reads state that the caller will keep up to date from events. `adopt` gets the state before any later event is
   * emitted, so no change is missed.
   */
  snapshot<T>(read: (tx: Tables) => Promise<T>, adopt: (state: T) => void): Promise<void> {
    return this.write(async (tx) => {
      const state = await read(tx);
      tx.afterCommit(() => adopt(state));
    });
  }

  /** Resolves once the events of all that other coordinators have done so far have been emitted. */
  async catchUp(): Promise<void> {
    await this.#feed?.catchUp();
    this.#throwIfMustRestart();
  }

  /** Whether the store can be written. After a failure, it tries a small write to see whether the cause has gone. */
  async isWritable(): Promise<boolean> {
    if (this.#begunAt !== undefined && performance.now() - this.#begunAt > STALLED_MS) return false;
    try {
      await this.catchUp();
      if (!this.#failed) return true;
      await this.write((tx) => tx.counters.next("trigger"));
      this.#failed = false;
      return true;
    } catch {
      return false;
    }
  }

  async close(): Promise<void> {
    const left = this.#peers?.leave();
    this.#closed = true;
    await Promise.all([left, this.#writing]);
    await this.connection.close();
  }

  #emitEvent(event: Event, isOwn: boolean): void {
    this.isOwnEvent = isOwn;
    if (event[0] === "coordinators") this.coordinators = event[1];
    if (!this.coordinators.includes(this.self)) this.#requireRestart();
    const [name, ...details] = event;
    if (!this.mustRestart) (this as EventEmitter).emit(name, ...details);
  }

  #requireRestart(): void {
    if (this.mustRestart) return;
    this.mustRestart = true;
    if (!this.#closed) this.emit("must-restart");
  }

  #throwIfMustRestart(): void {
    if (this.mustRestart) throw new StoreUnavailable("the other coordinators have gone on without this one");
  }

  async #drain(): Promise<void> {
    while (this.#queue.length > 0) {
      await nextTurn();
      this.#begunAt = performance.now();
      await this.#commit(this.#queue.splice(0));
      this.#begunAt = undefined;
    }
    this.#writing = undefined;
  }

  async #commit(writes: Write[]): Promise<void> {
    const values: unknown[] = [];
    let done: { tx: Tables; cursor: FeedCursor | undefined };
    try {
      this.#throwIfMustRestart();
      const maySyncLast = writes.every((write) => write.maySyncLast);
      if (this.isShared) this.#known = new Known();
      done = await this.connection.transaction(async (db) => {
        if (this.#feed) await this.#feed.beginTurn(db);
        this.#throwIfMustRestart();
        const tx = new Tables(db, this.#known);
        for (const { work } of writes) values.push(await work(tx));
        await tx.counters.flush();
        await tx.collections.flush();
        return {
          tx,
          cursor: await this.#feed?.append(
            db,
            tx.effects.filter((effect) => typeof effect !== "function"),
          ),
        };
      }, maySyncLast);
    } catch (error) {
      this.#known = new Known();
      this.#feed?.endTurn(undefined);
      if (error instanceof StoreUnavailable && !this.#failed && !this.#closed)
        this.emit("notice", "the store cannot be written", error.message);
      this.#failed = true;
      // If the connection was lost, the commit may have been made, so the writes must not be run again.
      if (writes.length > 1 && !(error instanceof StoreUnavailable))
        for (const write of writes) await this.#commit([{ ...write, maySyncLast: false }]);
      else for (const { reject } of writes) reject(error);
      return;
    }
    this.#feed?.endTurn(done.cursor);
    if (this.isShared) this.#failed = false;
    for (const effect of done.tx.effects) {
      if (typeof effect === "function") effect();
      else this.#emitEvent(effect, true);
    }
    for (const [index, { resolve }] of writes.entries()) resolve(values[index] as never);
  }
}
