import { Acknowledged } from "./acknowledged.js";
import { Collections } from "./collections.js";
import { ManifestCopies } from "./copies.js";
import { Counters } from "./counters.js";
import type { Announce, Event } from "./events.js";
import { Forwards } from "./forwards.js";
import { IdempotencyKeys } from "./idempotency.js";
import { Jobs } from "./jobs.js";
import type { Known } from "./known.js";
import { Leases } from "./leases.js";
import { Listing } from "./listing.js";
import { Metadata } from "./metadata.js";
import { Nodes } from "./nodes.js";
import { Objects } from "./objects.js";
import { Queue } from "./queue.js";
import { Results } from "./results.js";
import type { Db } from "./schema.js";
import { Triggers } from "./triggers-table.js";

/** All the store's tables, as they are seen by one transaction or by reads outside any. */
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
  readonly acknowledged: Acknowledged;
  readonly metadata: Metadata;
  readonly nodes: Nodes;
  readonly objects: Objects;
  readonly copies: ManifestCopies;
  readonly leases: Leases;
  /** The events to emit and the functions to call once the transaction has been committed, in order. */
  readonly effects: (Event | (() => void))[] = [];
  readonly announce: Announce = (...event) => void this.effects.push(event);

  /** `known` is given for a transaction, and not for reads outside any. */
  constructor(
    readonly db: Db,
    known?: Known,
  ) {
    const { announce } = this;
    this.counters = new Counters(db, known);
    this.collections = new Collections(db, known);
    this.queue = new Queue(db, known, () => announce("unblocked"));
    this.idempotency = new IdempotencyKeys(db);
    this.forwards = new Forwards(db, (forward) => announce("forward", forward));
    this.triggers = new Triggers(
      db,
      known,
      this.counters,
      this.collections,
      this.queue,
      this.forwards,
      (after, before) => announce("trigger", after, before),
    );
    this.jobs = new Jobs(db, this.counters, announce);
    this.listing = new Listing(db, this.collections);
    this.results = new Results(db, known);
    this.acknowledged = new Acknowledged(db, announce);
    this.metadata = new Metadata(db);
    this.nodes = new Nodes(db, this.counters, announce);
    this.objects = new Objects(db);
    this.copies = new ManifestCopies(db);
    this.leases = new Leases(db, announce);
  }

  /**
   * Has `effect` called after the commit, on this coordinator alone, and before the events of any later transaction. It
   * is never called if the commit is not confirmed.
   */
  afterCommit(effect: () => void): void {
    this.effects.push(effect);
  }
}
