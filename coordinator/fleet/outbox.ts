import type { JobHead } from "../store/jobs.js";
import type { Lane } from "../store/schema.js";

/** How many unreported jobs a node may have: in each of a tenant's lanes, and of one trigger. */
const WINDOWS: Record<Lane, { lane: number; trigger: number }> = {
  quick: { lane: 64, trigger: 1 },
  bulk: { lane: 6, trigger: 3 },
  preposition: { lane: 16, trigger: 1 },
};

/** How many held-up triggers are passed over, in a lane, in search of one that can go. */
const LOOKAHEAD = 64;

interface TriggerQueue {
  waiting: JobHead[];
  /** Sent, and not yet reported. */
  sent: JobHead[];
}

interface LaneQueue {
  inFlight: number;
  /** The triggers with jobs waiting, in the order of their next turn. */
  turns: Set<TriggerQueue>;
}

/** The jobs that one node owes, and which of them it is to be sent next. It does no I/O. */
export class Outbox {
  /** In the order of the log. */
  readonly #owed = new Map<number, JobHead>();
  /** The positions of the purges and invalidations among them, by tenant. */
  readonly #removals = new Map<string, Set<number>>();
  readonly #triggers = new Map<number, TriggerQueue>();
  readonly #lanes = new Map<string, LaneQueue>();
  /** The triggers whose jobs the node holds for a time window. Until its next report, they are in nothing else's way. */
  readonly parked = new Set<number>();

  get size(): number {
    return this.#owed.size;
  }

  get oldest(): number | undefined {
    return this.#owed.keys().next().value;
  }

  /** Whether the node is to finish the job as soon as it can. */
  owes({ position, trigger }: JobHead): boolean {
    return this.#owed.has(position) && !this.isParked(trigger);
  }

  isParked(trigger: number): boolean {
    return this.parked.has(trigger);
  }

  /** A job that has been sent and not reported. */
  sentJob(position: number): JobHead | undefined {
    const job = this.#owed.get(position);
    return job && this.#triggers.get(job.trigger)?.sent.includes(job) ? job : undefined;
  }

  /** For the trigger of a job that has been sent. */
  park(position: number): void {
    const job = this.sentJob(position);
    const queue = job && this.#triggers.get(job.trigger);
    if (!job || !queue || this.isParked(job.trigger)) return;
    this.parked.add(job.trigger);
    this.#laneOf(job).inFlight -= queue.sent.length;
    this.#laneOf(job).turns.delete(queue);
    for (const held of [...queue.sent, ...queue.waiting]) this.#removals.get(job.tenant)?.delete(held.position);
  }

  owesRemovalThrough(position: number, tenant?: string): boolean {
    const sets = tenant === undefined ? [...this.#removals.values()] : [this.#removals.get(tenant)];
    return sets.some((positions) => (positions?.values().next().value ?? Number.POSITIVE_INFINITY) <= position);
  }

  isRunning(trigger: number): boolean {
    return (this.#triggers.get(trigger)?.sent.length ?? 0) > 0;
  }

  /** Jobs must be added in the order of the log. All the jobs of a trigger have one lane. */
  add(job: JobHead): void {
    this.#owed.set(job.position, job);
    const queue = this.#triggers.get(job.trigger) ?? { waiting: [], sent: [] };
    this.#triggers.set(job.trigger, queue);
    queue.waiting.push(job);
    if (this.isParked(job.trigger)) return;
    this.#laneOf(job).turns.add(queue);
    if (job.lane === "preposition") return;
    this.#removals.set(job.tenant, (this.#removals.get(job.tenant) ?? new Set<number>()).add(job.position));
  }

  /** The jobs to send now. Triggers take turns, and a preposition waits for its tenant's earlier purges. */
  take(mayGo: (job: JobHead) => boolean): JobHead[] {
    const taken: JobHead[] = [];
    for (const lane of this.#lanes.values()) {
      let passedOver = 0;
      for (const queue of lane.turns) {
        const [job] = queue.waiting;
        if (!job || lane.inFlight >= WINDOWS[job.lane].lane || passedOver > LOOKAHEAD) break;
        const early = job.lane === "preposition" && this.owesRemovalThrough(job.position, job.tenant);
        if (early || queue.sent.length >= WINDOWS[job.lane].trigger || !mayGo(job)) {
          passedOver++;
          continue;
        }
        queue.sent.push(job);
        queue.waiting.shift();
        lane.inFlight++;
        lane.turns.delete(queue);
        if (queue.waiting.length > 0) lane.turns.add(queue);
        taken.push(job);
      }
    }
    return taken;
  }

  /** The job that a report is for; undefined unless it is the one that its trigger has had out the longest. */
  reported(position: number): JobHead | undefined {
    const job = this.#owed.get(position);
    const queue = job && this.#triggers.get(job.trigger);
    if (!job || queue?.sent[0] !== job) return undefined;
    const lane = this.#laneOf(job);
    if (this.parked.delete(job.trigger)) {
      lane.inFlight += queue.sent.length;
      if (queue.waiting.length > 0) lane.turns.add(queue);
    }
    queue.sent.shift();
    lane.inFlight--;
    if (queue.sent.length + queue.waiting.length === 0) this.#triggers.delete(job.trigger);
    return job;
  }

  /** Its report is in the store. */
  counted(job: JobHead): void {
    this.#owed.delete(job.position);
    this.#removals.get(job.tenant)?.delete(job.position);
  }

  /** Drops the jobs of a trigger that have not been sent. */
  withdraw(trigger: number): void {
    const queue = this.#triggers.get(trigger);
    if (!queue) return;
    for (const job of queue.waiting.splice(0)) {
      this.counted(job);
      this.#laneOf(job).turns.delete(queue);
    }
    if (queue.sent.length === 0) this.#triggers.delete(trigger);
  }

  #laneOf({ tenant, lane }: JobHead): LaneQueue {
    const name = `${lane} ${tenant}`;
    const queue = this.#lanes.get(name) ?? { inFlight: 0, turns: new Set() };
    this.#lanes.set(name, queue);
    return queue;
  }
}
