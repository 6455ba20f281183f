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
import type { JobLog } from "./job-log.js";
import type { Allowance } from "./leases.js";
import { Outbox } from "./outbox.js";

/** A node that owes more than this is given the rest from the store as it works them off. */
const MOST_OWED = 50_000;

/** Delivery to one connected agent. */
export class Session {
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
  #loading = false;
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
    readonly jobs: JobLog,
    readonly mayGo: (job: JobHead) => boolean,
    readonly log: Log,
  ) {
    this.#horizon = jobs.head;
  }

  /** The welcome is made as it is sent, so that every later change reaches `deliver`. */
  async welcome(welcome: () => Omit<Welcome, "behind">): Promise<void> {
    await this.#load();
    if (!this.#isBehind()) this.#horizon = undefined;
    this.#send({ ...welcome(), behind: this.#horizon !== undefined });
    this.#welcomed = true;
  }

  deliver(message: Buffer): void {
    if (this.#welcomed) this.#inOrder(async () => message);
  }

  /** Whether the node has still to finish the job, or may have. */
  owes(job: JobHead): boolean {
    return job.position > this.#cursor || this.outbox.owes(job);
  }

  stuckOn(tenant: string): string | undefined {
    return this.status?.stuck.find((stuck) => stuck.tenant === tenant)?.cause;
  }

  appended(job: JobHead): void {
    if (this.#loading || this.#cursor !== job.position - 1 || this.outbox.size >= MOST_OWED) return;
    this.#cursor = job.position;
    this.outbox.add(job);
  }

  withdraw(seq: number, trigger: string): void {
    this.outbox.withdraw(seq);
    if (this.outbox.isRunning(seq)) this.#send({ type: "cancel", trigger });
  }

  lease(position: number, wanted: number, allowanceOf: (tenant: string) => Allowance): void {
    const job = this.outbox.sentJob(position);
    if (!job) throw new Error(`it asked for a lease for job ${position}, which it does not have`);
    // A job that is tried again asks again.
    this.endLease(position);
    const allowance = allowanceOf(job.tenant);
    const lease = { wanted, granted: (fetches: number) => this.#send({ type: "grant", position, fetches }) };
    this.#leases.set(position, () => allowance.end(lease));
    allowance.ask(lease);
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
    if (this.socket.readyState === this.socket.OPEN) this.log.warn({ node: this.hello.node, cause }, "dropping a node");
    this.socket.terminate();
  }

  #isBehind(): boolean {
    return (
      this.#horizon !== undefined && (this.#cursor < this.#horizon || this.outbox.owesRemovalThrough(this.#horizon))
    );
  }

  async #load(): Promise<void> {
    this.#loading = true;
    const through = this.jobs.head;
    const room = MOST_OWED - this.outbox.size;
    const owed = await this.jobs.store.read.jobs.owed(this.hello.node, this.#cursor, through, room);
    for (const job of owed) this.outbox.add(job);
    this.#cursor = owed.length < room ? through : (owed.at(-1)?.position ?? through);
    this.#loading = false;
  }

  #send(message: CoordinatorMessage): void {
    this.#inOrder(() => JSON.stringify(message));
  }

  #inOrder(read: () => Promise<Buffer> | string): void {
    this.#sending = this.#sending
      .then(async () => {
        if (this.socket.readyState === this.socket.OPEN) this.socket.send(await read(), { binary: false });
      })
      .catch((error) => this.drop(messageOf(error)));
  }
}
