import type { Writable } from "node:stream";
import type { WebSocket } from "ws";
import { messageOf } from "../../shared/errors.js";
import {
  type AgentMessage,
  type CoordinatorMessage,
  type Delivery,
  type Hello,
  PROTOCOL_VERSION,
  REFUSED,
  type Report,
  SILENT_HEARTBEATS,
  type Status,
} from "../../shared/link/messages.js";
import type { Log } from "../../shared/log.js";
import type { JobHead } from "../store/jobs.js";
import type { NodeRecord } from "../store/nodes.js";
import type { Store, Tables } from "../store/store.js";
import { enrol } from "./enrolment.js";
import type { JobLog } from "./job-log.js";
import { Allowance } from "./leases.js";
import { releaseRetired } from "./retirement.js";
import { Roster } from "./roster.js";
import { Session } from "./session.js";
import { checkReport, type NodeReport } from "./tally.js";

export interface FleetListener {
  /** Resolves once the reports are in the store. */
  reported(reports: NodeReport[]): Promise<void>;
  /** A node has come, gone, got stuck or come unstuck. */
  attendanceChanged(): void;
}

/** However short the grace, a link may be silent for this long. */
const SHORTEST_SILENCE_MS = 3000;
const LONGEST_HEARTBEAT_MS = 15_000;
const GATHER_MS = 10;

/** The connected agents: it sends them the log, and passes on their reports. */
export class Fleet {
  readonly roster = new Roster(() => this.#attendanceChanged());
  readonly #heartbeatMs: number;
  #listener: FleetListener | undefined;
  #heartbeat: NodeJS.Timeout | undefined;
  #reports: (NodeReport & { session: Session })[] = [];
  readonly #allowances = new Map<string, Allowance>();
  #looking: NodeJS.Immediate | undefined;
  #gathering: NodeJS.Timeout | undefined;
  #pumpDue = false;

  constructor(
    readonly store: Store,
    readonly jobs: JobLog,
    readonly settings: { graceMs: number; delivery: Delivery; fetchesOf(tenant: string): number },
    readonly log: Log,
  ) {
    const silence = Math.max(settings.graceMs, SHORTEST_SILENCE_MS);
    this.#heartbeatMs = Math.min(silence / (SILENT_HEARTBEATS + 1), LONGEST_HEARTBEAT_MS);
  }

  async start(listener: FleetListener): Promise<void> {
    await releaseRetired(this.store);
    // Nodes that were connected when the coordinator stopped have just dropped, as far as anyone can tell.
    for (const { record, connected } of await this.store.read.nodes.all()) {
      this.roster.left(record, connected ? this.settings.graceMs : 0);
    }
    this.#listener = listener;
    this.store.on("job", (job, message) => {
      this.jobs.appended(job, message);
      for (const session of this.roster.sessions()) session.appended(job);
      this.#pumpSoon();
    });
    this.#heartbeat = setInterval(() => {
      for (const session of this.roster.sessions()) session.beat();
      this.jobs.trim();
    }, this.#heartbeatMs);
  }

  close(): void {
    this.#listener = undefined;
    clearInterval(this.#heartbeat);
    this.roster.close();
  }

  /** Stops a trigger's jobs everywhere. */
  withdraw(trigger: { seq: number; id: string }): void {
    for (const session of this.roster.sessions()) session.withdraw(trigger.seq, trigger.id);
    this.#pumpSoon();
  }

  /** The nodes get the change ahead of any job that is appended from now on. */
  deliver(delivery: Delivery): void {
    const known = new Set(this.settings.delivery.tenants);
    this.settings.delivery = delivery;
    const kept = delivery.tenants.filter((tenant) => known.has(tenant)).map(({ name }) => name);
    const tenants = delivery.tenants.filter((tenant) => !known.has(tenant));
    const message = Buffer.from(
      JSON.stringify({ type: "delivery", ...delivery, tenants, kept } satisfies CoordinatorMessage),
    );
    for (const session of this.roster.sessions()) session.deliver(message);
  }

  /** Takes on an agent that has said hello. Gives the handler of its further messages, unless it is refused. */
  join(socket: WebSocket, wire: Writable, hello: Hello): ((message: AgentMessage) => void) | undefined {
    const { node: id, instance, location, timeZone, tier, cache } = hello;
    const member = this.roster.members.get(id);
    if (member?.session && member.session.hello.run !== hello.run) {
      this.log.warn({ node: id }, "refused a second agent with this node-id");
      socket.close(REFUSED, "another agent with this node-id is connected");
      return undefined;
    }
    member?.session?.socket.terminate();

    const record: NodeRecord = {
      objects: 0,
      bytes: 0,
      ...member?.record,
      id,
      instance,
      location,
      timeZone,
      tier,
      cache,
      lastSeen: Date.now(),
    };
    const mayGo = (job: JobHead) => this.roster.lowerTiersHaveDone(job, tier);
    const session = new Session(socket, wire, hello, this.jobs, mayGo, this.log);
    this.roster.arrived(record, session);
    socket.on("pong", () => session.heard());
    socket.on("close", () => this.#left(record, session));

    let reset: string | undefined;
    const welcome = async () => {
      reset = await this.store.write((tx) => enrol(tx, hello, record, this.roster.absent()));
      await session.welcome(() => ({
        type: "welcome",
        protocol: PROTOCOL_VERSION,
        log: this.jobs.epoch,
        reset,
        delivery: this.settings.delivery,
        graceMs: this.settings.graceMs,
        heartbeatMs: this.#heartbeatMs,
      }));
      this.log.info({ node: id, reset }, "a node has connected");
      this.#attendanceChanged();
    };
    welcome().catch((error) => session.drop(messageOf(error)));

    return (message) => {
      session.heard();
      if (message.type === "report") this.#reported(session, message);
      if (message.type === "lease")
        session.lease(message.position, message.fetches, (tenant) => this.#allowanceOf(tenant));
      if (message.type === "waiting") {
        session.outbox.park(message.position);
        this.#attendanceChanged();
      }
      if (message.type !== "status") return;
      if (reset && !session.status) this.#save((tx) => tx.nodes.setReset(id, null));
      this.#statusChanged(record, session, message);
    };
  }

  #allowanceOf(tenant: string): Allowance {
    const [known, size] = [this.#allowances.get(tenant), this.settings.fetchesOf(tenant)];
    const allowance = known?.size === size ? known : new Allowance(size, () => this.roster.members.size);
    this.#allowances.set(tenant, allowance);
    return allowance;
  }

  #statusChanged(record: NodeRecord, session: Session, status: Status): void {
    const wasStuck = JSON.stringify(session.status?.stuck ?? []);
    session.status = status;
    Object.assign(record, { objects: status.objects, bytes: status.bytes, tenants: status.tenants });
    if (JSON.stringify(status.stuck) !== wasStuck) this.#attendanceChanged();
  }

  #left(record: NodeRecord, session: Session): void {
    session.endLease();
    if (!this.#listener || this.roster.members.get(record.id)?.session !== session) return;
    const silentFor = performance.now() - session.lastHeard;
    record.lastSeen = Math.round(Date.now() - silentFor);
    this.roster.left(record, this.settings.graceMs - (session.wentSilent ? silentFor : 0));
    this.#save((tx) => tx.nodes.save(record, false));
    this.log.info({ node: record.id }, "a node has disconnected");
    this.#attendanceChanged();
  }

  #reported(session: Session, report: Report): void {
    const sent = session.outbox.sentJob(report.position);
    if (sent) checkReport(sent, report);
    const job = session.outbox.reported(report.position);
    if (!job) throw new Error(`it reported job ${report.position} out of turn`);
    session.endLease(report.position);
    this.#reports.push({ node: session.hello.node, job, report, session });
    this.#looking ??= setImmediate(() => this.#passOnOrGather());
  }

  /** Each write is a sync, so reports that can end no trigger wait a moment for those of the other nodes. */
  #passOnOrGather(): void {
    this.#looking = undefined;
    const sessions = [...this.roster.sessions()];
    const mayWait = (job: JobHead) => job.lane === "quick" && sessions.some((one) => one.outbox.isRunning(job.trigger));
    if ([...new Set(this.#reports.map(({ job }) => job))].every(mayWait))
      this.#gathering ??= setTimeout(() => this.#passOn(), GATHER_MS);
    else this.#passOn();
  }

  #passOn(): void {
    clearTimeout(this.#gathering);
    this.#gathering = undefined;
    const reports = this.#reports.splice(0);
    if (reports.length === 0) return;
    this.#listener?.reported(reports).then(
      () => {
        for (const { session, job } of reports) session.outbox.counted(job);
        this.#pumpSoon();
      },
      (error) => {
        // The agents keep their results, and give them again when they are back.
        for (const { session } of reports) session.drop(`its report could not be stored: ${messageOf(error)}`);
      },
    );
  }

  #attendanceChanged(): void {
    this.#listener?.attendanceChanged();
    this.#pumpSoon();
  }

  #pumpSoon(): void {
    if (this.#pumpDue) return;
    this.#pumpDue = true;
    queueMicrotask(() => {
      this.#pumpDue = false;
      for (const session of this.roster.sessions()) session.pump();
    });
  }

  #save(work: (tx: Tables) => Promise<void>): void {
    this.store
      .write(work)
      .catch((error) => this.log.error({ cause: messageOf(error) }, "a node's record cannot be stored"));
  }
}
