import { randomUUID } from "node:crypto";
import type { Writable } from "node:stream";
import type { WebSocket } from "ws";
import { corkBriefly } from "../../shared/cork.js";
import { messageOf } from "../../shared/errors.js";
import {
  type CoordinatorMessage,
  type Hello,
  SILENT_HEARTBEATS,
  type Status,
  type Welcome,
} from "../../shared/link/messages.js";
import type { Log } from "../../shared/log.js";
import type { JobHead } from "../store/jobs.js";
import type { NodeRecord, Presence } from "../store/nodes.js";
import type { JobLog } from "./job-log.js";
import type { Leases } from "./leases.js";
import { Outbox } from "./outbox.js";

/** A node that owes more than this is given the rest from the store as it works them off. */
const MOST_OWED = 50_000;

/** Delivery to one connected agent. */
export class Session {
  /** Names the connection. */
  readonly link = randomUUID();
  readonly outbox = new Outbox();
  status: Status | undefined;
  /** On the monotonic clock. */
  lastHeard = performance.now();
  wentSilent = false;
  /** Each job up to here is in the outbox, or is not owed. */
  #cursor = 0;
  /** The head of the log when the node connected, until the node has caught up with it. */
  #horizon: number | undefined;
  #welcomed = false;
  /** While jobs are being read from the store: the triggers that have been withdrawn since that began. */
  #loading: Set<number> | undefined;
  #sending: Promise<void> = Promise.resolve();
  #silentBeats = 0;
  #settled = 0;
  /** By position: what ends each job's lease. */
  readonly #leases = new Map<number, () => void>();

  constructor(
    readonly socket: WebSocket,
    /** What the socket writes to. */
    readonly wire: Writable,
    readonly hello: Hello,
    readonly record: NodeRecord,
    readonly jobs: JobLog,
    readonly mayGo: (job: JobHead) => boolean,
    readonly log: Log,
  ) {}

  get isOpen(): boolean {
    return this.socket.readyState === this.socket.OPEN;
  }

  presence(coordinator: string): Presence {
    const { link, hello, status, outbox } = this;
    const standing = status && { unready: status.unready, stuck: status.stuck };
    return { coordinator, link, run: hello.run, status: standing, parked: [...outbox.parked], owed: outbox.size };
  }

  /** The welcome is made as it is sent, so that every later change reaches `deliver`. */
  async welcome(welcome: () => Omit<Welcome, "behind">): Promise<void> {
    this.#horizon = this.jobs.head;
    await this.#load();
    if (!this.#isBehind()) this.#horizon = undefined;
    this.#send({ ...welcome(), behind: this.#horizon !== undefined });
    this.#welcomed = true;
  }

  deliver(message: Buffer): void {
    if (this.#welcomed) this.#inOrder(() => message);
  }

  /** Whether the node has still to finish the job, or may have. */
  owes(job: JobHead): boolean {
    return job.position > this.#cursor || this.outbox.owes(job);
  }

  appended(job: JobHead): void {
    if (this.#loading || this.#cursor !== job.position - 1 || this.outbox.size >= MOST_OWED) return;
    this.#cursor = job.position;
    this.outbox.add(job);
  }

  withdraw(seq: number, trigger: string): void {
    this.#loading?.add(seq);
    this.outbox.withdraw(seq);
    if (this.outbox.isRunning(seq)) this.#send({ type: "cancel", trigger });
  }

  lease(position: number, wanted: number, leases: Leases): void {
    const job = this.outbox.sentJob(position);
    if (!job) throw new Error(`it asked for a lease for job ${position}, which it does not have`);
    // A job that is tried again asks again.
    this.endLease(position);
    const granted = (fetches: number) => this.#send({ type: "grant", position, fetches });
    const lease = { tenant: job.tenant, wanted, granted };
    this.#leases.set(position, () => leases.end(lease));
    leases.ask(lease);
  }

  /** Of one job, or of all. */
  endLease(position?: number): void {
    for (const one of position === undefined ? [...this.#leases.keys()].reverse() : [position]) {
      this.#leases.get(one)?.();
      this.#leases.delete(one);
    }
  }

  /** Sends whatever can be sent now. */
  pump(): void {
    if (!this.#welcomed) return;
    if (this.#horizon !== undefined && !this.#isBehind()) {
      this.#horizon = undefined;
      this.#send({ type: "caught-up" });
    }
    // A node that is catching up learns of every purge first, so that it fetches nothing that has been purged since.
    const catchingUp = this.#horizon !== undefined && this.outbox.owesRemovalThrough(this.#horizon);
    const mayGo = (job: JobHead) => !(catchingUp && job.lane === "preposition") && this.mayGo(job);
    const jobs = this.outbox.take(mayGo);
    if (jobs.length > 1) corkBriefly(this.wire);
    for (const { position } of jobs) this.#inOrder(() => this.jobs.message(position));
    if (!this.#loading && this.#cursor < this.jobs.head && this.outbox.size < MOST_OWED / 2) {
      this.#load().then(
        () => this.pump(),
        (error) => this.drop(messageOf(error)),
      );
    }
  }

  heard(): void {
    this.#silentBeats = 0;
    this.lastHeard = performance.now();
  }

  /** Silence is counted in beats, and not in time, so that a stall of our own drops nobody. */
  beat(): void {
    this.wentSilent = ++this.#silentBeats > SILENT_HEARTBEATS;
    if (this.wentSilent) {
      this.drop("it has gone silent");
      return;
    }
    this.socket.ping();
    const position = (this.outbox.oldest ?? this.#cursor + 1) - 1;
    if (this.#welcomed && position > this.#settled) {
      this.#settled = position;
      this.#send({ type: "settled", position });
    }
  }

  drop(cause: string): void {
    if (this.isOpen) this.log.warn({ node: this.hello.node, cause }, "dropping a node");
    this.socket.terminate();
  }

  #isBehind(): boolean {
    return (
      this.#horizon !== undefined && (this.#cursor < this.#horizon || this.outbox.owesRemovalThrough(this.#horizon))
    );
  }

  async #load(): Promise<void> {
    const withdrawn = new Set<number>();
    this.#loading = withdrawn;
    const through = this.jobs.head;
    const room = MOST_OWED - this.outbox.size;
    const owed = await this.jobs.store.read.jobs.owed(this.hello.node, this.#cursor, through, room);
    for (const job of owed) if (!withdrawn.has(job.trigger)) this.outbox.add(job);
    this.#cursor = owed.length < room ? through : (owed.at(-1)?.position ?? through);
    this.#loading = undefined;
  }

  #send(message: CoordinatorMessage): void {
    this.#inOrder(() => JSON.stringify(message));
  }

  #inOrder(read: () => Promise<Buffer> | Buffer | string): void {
    this.#sending = this.#sending
      .then(async () => {
        if (this.isOpen) this.socket.send(await read(), { binary: false });
      })
      .catch((error) => this.drop(messageOf(error)));
  }
}
