import { randomUUID } from "node:crypto";
import { EventEmitter } from "node:events";
import { setImmediate as nextTurn } from "node:timers/promises";
import { type Connection, isPostgres, StoreUnavailable } from "./connection.js";
import type { Event, Events } from "./events.js";
import { Feed, type Place } from "./feed.js";
import { Peers } from "./peers.js";
import { openPostgres } from "./postgres.js";
import { openSqlite } from "./sqlite.js";
import { Tables } from "./tables.js";

/** Longer than a frozen coordinator can hold up the others. */
const STALLED_MS = 10_000;

interface OwnEvents {
  /** The database has not answered for so long that the other coordinators may soon go on without this one. */
  "cut-off": [cause: string];
  /** For the operator. */
  notice: [message: string, cause?: string];
  /** They have, or the store has been restored. Nothing more can be written, and what is held in memory is out of date. */
  deposed: [];
}

interface Write {
  work(tx: Tables): Promise<unknown>;
  resolve(value: never): void;
  reject(error: unknown): void;
}

/** The coordinators' durable state. It emits the events of each transaction, whoever's it is, in order, once committed. */
export class Store extends EventEmitter<Events & OwnEvents> {
  readonly read: Tables;
  /** The coordinators that are running, the longest-running first. */
  coordinators: string[];
  isDeposed = false;
  /** While an event is being emitted: whether this coordinator has caused it. */
  isOwnEvent = true;
  readonly #feed: Feed | undefined;
  readonly #peers: Peers | undefined;
  #failed = false;
  /** On the monotonic clock: when the transaction that is open began. */
  #begunAt: number | undefined;
  #queue: Write[] = [];
  #writing: Promise<void> | undefined;
  #closed = false;

  private constructor(
    readonly connection: Connection,
    /** Names this run of this coordinator. */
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
      (event) => this.#hear(event, false),
      () => this.#depose(),
    );
    sharing.onNotice = () => void feed.catchUp().catch(() => {});
    this.#feed = feed;
    this.#peers = new Peers({
      id: self,
      sharing,
      feed,
      write: (work) => this.write(work),
      onCutOff: (cause) => this.emit("cut-off", cause),
      tell: (...notice) => this.emit("notice", ...notice),
    });
  }

  /** `location` is the path of a SQLite file, or the URL of a PostgreSQL database. */
  static async open(location: string): Promise<Store> {
    const self = randomUUID();
    const store = new Store(await (isPostgres(location) ? openPostgres(location, self) : openSqlite(location)), self);
    await store.#peers?.join().catch(async (error) => {
      await store.close();
      throw error;
    });
    return store;
  }

  /** Whether other coordinators may be using it. */
  get isShared(): boolean {
    return this.#feed !== undefined;
  }

  /**
   * Resolves once the work is synced to disk. Writes that arrive together share a transaction, and so one sync; if it
   * fails, each is run again by itself. So `work` must change nothing outside the store but through `afterCommit`, and
   * must not use `read`. The events of all earlier transactions have been emitted when it runs.
   */
  write<T>(work: (tx: Tables) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#closed) return reject(new StoreUnavailable("the coordinator is stopping"));
      this.#queue.push({ work, resolve, reject });
      this.#writing ??= this.#drain();
    });
  }

  /** For what is kept in memory by events: `adopt` gets what was read before any later event is emitted. */
  snapshot<T>(read: (tx: Tables) => Promise<T>, adopt: (state: T) => void): Promise<void> {
    return this.write(async (tx) => {
      const state = await read(tx);
      tx.afterCommit(() => adopt(state));
    });
  }

  /** Resolves once the events of all that other coordinators have done so far have been emitted. */
  async catchUp(): Promise<void> {
    await this.#feed?.catchUp();
    this.#checkStanding();
  }

  /** After a failure, tries a small write to see whether the cause has gone. */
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

  #hear(event: Event, isOwn: boolean): void {
    this.isOwnEvent = isOwn;
    if (event[0] === "coordinators") this.coordinators = event[1];
    if (!this.coordinators.includes(this.self)) this.#depose();
    const [name, ...details] = event;
    if (!this.isDeposed) (this as EventEmitter).emit(name, ...details);
  }

  #depose(): void {
    if (this.isDeposed) return;
    this.isDeposed = true;
    if (!this.#closed) this.emit("deposed");
  }

  #checkStanding(): void {
    if (this.isDeposed) throw new StoreUnavailable("the other coordinators have gone on without this one");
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
    let done: { tx: Tables; place: Place | undefined };
    try {
      this.#checkStanding();
      done = await this.connection.transaction(async (db) => {
        await this.#feed?.beginTurn(db);
        this.#checkStanding();
        const tx = new Tables(db);
        for (const { work } of writes) values.push(await work(tx));
        await tx.counters.flush();
        await tx.collections.flush();
        return {
          tx,
          place: await this.#feed?.append(
            db,
            tx.effects.filter((effect) => typeof effect !== "function"),
          ),
        };
      });
    } catch (error) {
      this.#feed?.endTurn(undefined);
      if (error instanceof StoreUnavailable && !this.#failed && !this.#closed)
        this.emit("notice", "the store cannot be written", error.message);
      this.#failed = true;
      // Where the connection was lost, the commit may have been made, and must not be made again.
      if (writes.length > 1 && !(error instanceof StoreUnavailable))
        for (const write of writes) await this.#commit([write]);
      else for (const { reject } of writes) reject(error);
      return;
    }
    this.#feed?.endTurn(done.place);
    if (this.isShared) this.#failed = false;
    for (const effect of done.tx.effects) {
      if (typeof effect === "function") effect();
      else this.#hear(effect, true);
    }
    for (const [place, { resolve }] of writes.entries()) resolve(values[place] as never);
  }
}
