import { Collections } from "./collections.js";
import { Counters } from "./counters.js";
import type { Announce, Event } from "./events.js";
import { Forwards } from "./forwards.js";
import { IdempotencyKeys } from "./idempotency.js";
import { Jobs } from "./jobs.js";
import { Leases } from "./leases.js";
import { Listing } from "./listing.js";
import { Metadata } from "./metadata.js";
import { Nodes } from "./nodes.js";
import { Objects } from "./objects.js";
import { Queue } from "./queue.js";
import { Results } from "./results.js";
import type { Db } from "./schema.js";
import { Triggers } from "./triggers.js";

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
  readonly leases: Leases;
  /** What is to happen once the transaction has been committed, in order. */
  readonly effects: (Event | (() => void))[] = [];
  readonly announce: Announce = (...event) => void this.effects.push(event);

  constructor(readonly db: Db) {
    const { announce } = this;
    this.counters = new Counters(db);
    this.collections = new Collections(db);
    this.queue = new Queue(db, () => announce("unblocked"));
    this.idempotency = new IdempotencyKeys(db);
    this.forwards = new Forwards(db, (forward) => announce("forward", forward));
    this.triggers = new Triggers(db, this.counters, this.collections, this.queue, this.forwards, (after, before) =>
      announce("trigger", after, before),
    );
    this.jobs = new Jobs(db, this.counters, announce);
    this.listing = new Listing(db, this.collections);
    this.results = new Results(db);
    this.metadata = new Metadata(db);
    this.nodes = new Nodes(db, announce);
    this.objects = new Objects(db);
    this.leases = new Leases(db, announce);
  }

  /** Runs on this coordinator alone, before any later transaction's events. It is lost if the commit is never confirmed. */
  afterCommit(effect: () => void): void {
    this.effects.push(effect);
  }
}
