import { EventEmitter } from "node:events";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Collections } from "./collections.js";
import { Counters } from "./counters.js";
import { type Forward, Forwards } from "./forwards.js";
import { IdempotencyKeys } from "./idempotency.js";
import { type JobHead, Jobs } from "./jobs.js";
import { Listing } from "./listing.js";
import { Metadata } from "./metadata.js";
import { Nodes } from "./nodes.js";
import { Objects } from "./objects.js";
import { Queue } from "./queue.js";
import { Results } from "./results.js";
import type { Connection, Db } from "./schema.js";
import { openSqlite } from "./sqlite.js";
import type { Trigger } from "./trigger.js";
import { Triggers } from "./triggers.js";

interface Events {
  trigger: [after: Trigger, before: Trigger | undefined];
  /** A pending trigger may have become free to start. */
  unblocked: [];
  job: [JobHead, message: string];
  /** There is something new to tell a dCDN. */
  forward: [Forward];
}

/** The tables, as seen by one transaction or by plain reads. */
export class Tables {
  readonly counters: Counters;
  readonly collections: Collections;
  readonly queue: Queue;
  readonly idempotency: IdempotencyKeys;
  readonly forwards: Forwards;
  readonly triggers: Triggers;
  readonly listing: Listing;
  readonly jobs: Jobs;
  readonly results: Results;
  readonly metadata: Metadata;
  readonly nodes: Nodes;
  readonly objects: Objects;
  readonly effects: (() => void)[] = [];

  constructor(db: Db, events: EventEmitter<Events>) {
    this.counters = new Counters(db);
    this.collections = new Collections(db);
    this.queue = new Queue(db, () => this.afterCommit(() => events.emit("unblocked")));
    this.idempotency = new IdempotencyKeys(db);
    this.forwards = new Forwards(db, (forward) => this.afterCommit(() => events.emit("forward", forward)));
    this.triggers = new Triggers(db, this.counters, this.collections, this.queue, this.forwards, (after, before) =>
      this.afterCommit(() => events.emit("trigger", after, before)),
    );
    this.jobs = new Jobs(db, this.counters, (head, message) =>
      this.afterCommit(() => events.emit("job", head, message)),
    );
    this.listing = new Listing(db, this.collections);
    this.results = new Results(db);
    this.metadata = new Metadata(db);
    this.nodes = new Nodes(db);
    this.objects = new Objects(db);
  }

  afterCommit(effect: () => void): void {
    this.effects.push(effect);
  }
}

interface Write {
  work(tx: Tables): Promise<unknown>;
  resolve(value: never): void;
  reject(error: unknown): void;
}

/** The coordinator's durable state. It emits each change of a trigger and each new job, in order, once committed. */
export class Store extends EventEmitter<Events> {
  readonly read: Tables;
  #failed = false;
  #queue: Write[] = [];
  #writing: Promise<void> | undefined;
  #closed = false;

  private constructor(readonly connection: Connection) {
    super();
    this.read = new Tables(connection.db, this);
  }

  static async open(file: string): Promise<Store> {
    return new Store(await openSqlite(file));
  }

  /**
   * Resolves once the work is synced to disk. Writes that arrive together share a transaction, and so one sync; if it
   * fails, each is run again by itself. So `work` must change nothing outside the store but through `afterCommit`, and
   * must not use `read`.
   */
  write<T>(work: (tx: Tables) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#closed) return reject(new Error("the coordinator is stopping"));
      this.#queue.push({ work, resolve, reject });
      this.#writing ??= this.#drain();
    });
  }

  /** After a failure, tries a small write to see whether the cause has gone. */
  async isWritable(): Promise<boolean> {
    if (!this.#failed) return true;
    this.#failed = false;
    await this.write((tx) => tx.counters.next("trigger")).catch(() => {});
    return !this.#failed;
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#writing;
    await this.connection.close();
  }

  async #drain(): Promise<void> {
    while (this.#queue.length > 0) {
      await nextTurn();
      await this.#commit(this.#queue.splice(0));
    }
    this.#writing = undefined;
  }

  async #commit(writes: Write[]): Promise<void> {
    const values: unknown[] = [];
    let tables: Tables;
    try {
      tables = await this.connection.transaction(async (db) => {
        const tx = new Tables(db, this);
        for (const { work } of writes) values.push(await work(tx));
        await tx.counters.flush();
        await tx.collections.flush();
        return tx;
      });
    } catch (error) {
      this.#failed = true;
      if (writes.length > 1) for (const write of writes) await this.#commit([write]);
      else writes[0]?.reject(error);
      return;
    }
    for (const effect of tables.effects) effect();
    for (const [place, { resolve }] of writes.entries()) resolve(values[place] as never);
  }
}
