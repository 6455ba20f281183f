import type { Writable } from "node:stream";
import { isDeepStrictEqual } from "node:util";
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
import type { NodeNews } from "../store/nodes.js";
import type { Store } from "../store/store.js";
import { enrol } from "./enrolment.js";
import { JobLog } from "./job-log.js";
import { type Leases, leasesInMemory } from "./leases.js";
import { PresenceWriter } from "./presence.js";
import { RemoteProgress } from "./remote-progress.js";
import { Reports } from "./reports.js";
import { releaseRetired } from "./retirement.js";
import { Roster } from "./roster.js";
import { Session } from "./session.js";
import { SharedLeases } from "./shared-leases.js";
import { checkReport, type NodeReport } from "./tally.js";

export interface FleetListener {
  /** Resolves once the reports are in the store. */
  reported(reports: NodeReport[]): Promise<void>;
  /** A node has come, gone, got stuck or come unstuck. */
  attendanceChanged(): void;
}

export interface FleetSettings {
  graceMs: number;
  delivery: Delivery;
  fetchesOf(tenant: string): number;
  /** Whether `deliver` is still to be called for a change that the tenant's jobs may depend on. */
  awaitsMetadata(tenant: string): boolean;
}

/** However short the grace, a link may be silent for this long. */
const SHORTEST_SILENCE_MS = 3000;
const LONGEST_HEARTBEAT_MS = 15_000;

/** The agents that are connected here: it sends them the log, and passes on their reports. */
export class Fleet {
  readonly roster: Roster;
  readonly #jobs: JobLog;
  readonly #presence: PresenceWriter;
  readonly #reports: Reports;
  readonly #leases: Leases;
  readonly #elsewhere: RemoteProgress;
  /** By node: its latest connection, from its hello on. The roster has it only once it is in the store. */
  readonly #sessions = new Map<string, Session>();
  readonly #heartbeatMs: number;
  #listener: FleetListener | undefined;
  #heartbeat: NodeJS.Timeout | undefined;
  #pumpDue = false;

  constructor(
    readonly store: Store,
    readonly settings: FleetSettings,
    readonly log: Log,
  ) {
    const silence = Math.max(settings.graceMs, SHORTEST_SILENCE_MS);
    this.#heartbeatMs = Math.min(silence / (SILENT_HEARTBEATS + 1), LONGEST_HEARTBEAT_MS);
    this.roster = new Roster(store.self, settings.graceMs, (node) => {
      this.#presence.went(node);
      this.#attendanceChanged();
    });
    this.#jobs = new JobLog(store);
    this.#presence = new PresenceWriter(store, this.roster, log);
    this.#elsewhere = new RemoteProgress(store, () => this.pumpSoon());
    const onCounted = ({ record }: Session) => {
      this.#presence.figuresChanged(record.id);
      this.pumpSoon();
    };
    this.#reports = new Reports(this.roster, (reports) => this.#listener?.reported(reports), onCounted);
    const allowances = { fetchesOf: settings.fetchesOf, nodes: () => this.roster.members.size };
    this.#leases = store.isShared ? new SharedLeases(store, allowances) : leasesInMemory(allowances);
  }

  async start(listener: FleetListener): Promise<void> {
    await this.store.snapshot(
      async ({ jobs, nodes }) => ({
        epoch: await jobs.beginEpoch(),
        head: await jobs.head(),
        nodes: await nodes.all(),
      }),
      ({ epoch, head, nodes }) => {
        Object.assign(this.#jobs, { epoch, head });
        for (const { record, presence, expected } of nodes) {
          const isThere = this.store.coordinators.includes(presence?.coordinator ?? "");
          this.roster.update(
            isThere ? { record, presence } : { record, graceMs: expected ? this.settings.graceMs : 0 },
          );
        }
        this.#follow();
      },
    );
    await releaseRetired(this.store);
    this.#listener = listener;
    this.#heartbeat = setInterval(() => {
      for (const session of this.#sessions.values()) session.beat();
      this.#jobs.trim();
      this.#elsewhere.forget();
      if (this.store.isShared) this.pumpSoon();
    }, this.#heartbeatMs);
  }

  async close(): Promise<void> {
    this.#listener = undefined;
    clearInterval(this.#heartbeat);
    await Promise.all([this.#presence.close(), this.#leases.close?.()]);
  }

  /** Stops a trigger's jobs on the nodes that are connected here. */
  withdraw(trigger: { seq: number; id: string }): void {
    for (const session of this.roster.sessions()) session.withdraw(trigger.seq, trigger.id);
    this.pumpSoon();
  }

  /** The nodes get the change ahead of any job that is sent from now on. */
  deliver(delivery: Delivery): void {
    const known = new Set(this.settings.delivery.tenants);
    this.settings.delivery = delivery;
    const kept = delivery.tenants.filter((tenant) => known.has(tenant)).map(({ name }) => name);
    const tenants = delivery.tenants.filter((tenant) => !known.has(tenant));
    this.#broadcast({ type: "delivery", ...delivery, tenants, kept });
  }

  /** Takes on an agent that has said hello. Gives the handler of its further messages, unless it is refused. */
  join(socket: WebSocket, wire: Writable, hello: Hello): ((message: AgentMessage) => void) | undefined {
    const { node: id, instance, location, timeZone, tier, cache } = hello;
    const earlier = this.#sessions.get(id);
    if (earlier && earlier.hello.run !== hello.run) return this.#refuseSecond(socket, id);
    earlier?.socket.terminate();

    const { objects = 0, bytes = 0, tenants } = this.roster.members.get(id)?.record ?? {};
    const record = { id, instance, location, timeZone, tier, cache, objects, bytes, tenants, lastSeen: Date.now() };
    const mayGo = (job: JobHead) =>
      !this.settings.awaitsMetadata(job.tenant) &&
      this.roster.lowerTiersHaveDone(job, tier, (node) => this.#elsewhere.owes(node, job));
    const session = new Session(socket, wire, hello, record, this.#jobs, mayGo, this.log);
    this.#sessions.set(id, session);
    socket.on("pong", () => session.heard());
    socket.on("close", () => this.#left(session));

    let reset: string | undefined;
    const welcome = async () => {
      const { store } = this;
      const outcome = await store.write((tx) => {
        const coordinators = store.coordinators.filter((one) => one !== store.self);
        const others = { coordinators, absentNodes: () => this.roster.absent() };
        return enrol(tx, hello, { record, presence: session.presence(store.self) }, others);
      });
      if (outcome === "taken") return this.#refuseSecond(socket, id);
      reset = outcome.reset;
      await session.welcome(() => ({
        type: "welcome",
        protocol: PROTOCOL_VERSION,
        log: this.#jobs.epoch,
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
      if (message.type === "lease") session.lease(message.position, message.fetches, this.#leases);
      if (message.type === "waiting") {
        session.outbox.park(message.position);
        this.#presence.changed(id);
        this.#attendanceChanged();
      }
      if (message.type !== "status") return;
      // If that cannot be stored, the node is only reset once more.
      if (reset && !session.status) this.store.write((tx) => tx.nodes.setReset(id, null)).catch(() => {});
      this.#statusChanged(session, message);
    };
  }

  /** Sends whatever can be sent now. */
  pumpSoon(): void {
    if (this.#pumpDue) return;
    this.#pumpDue = true;
    queueMicrotask(() => {
      this.#pumpDue = false;
      for (const session of this.roster.sessions()) session.pump();
    });
  }

  #follow(): void {
    const { store, roster } = this;
    store.on("job", (job, message) => {
      this.#jobs.appended(job, message);
      for (const session of roster.sessions()) session.appended(job);
      this.pumpSoon();
    });
    store.on("epoch", (log) => {
      this.#jobs.epoch = log;
      this.#broadcast({ type: "log", log });
    });
    store.on("node", (news) => this.#heardOf(news));
    store.on("retired", (node) => {
      roster.members.get(node)?.session?.drop("it has been retired");
      roster.retired(node);
      this.#attendanceChanged();
    });
    store.on("coordinators", (ids) => {
      roster.keepTo(ids);
      this.#attendanceChanged();
    });
    store.on("cut-off", () => {
      for (const session of this.#sessions.values()) session.drop("the store cannot be reached");
    });
  }

  #heardOf(news: NodeNews): void {
    const { id } = news.record;
    const [before, latest] = [this.roster.members.get(id), this.#sessions.get(id)];
    const member = this.roster.update(news, latest?.link === news.presence?.link ? latest : undefined);
    if (before?.session && before.session !== member.session) before.session.drop("it has connected anew");
    if (member.leaving) this.#presence.went(id);
    const standing = ({ session, remote }: Partial<typeof member> = {}) =>
      session?.link ?? (remote && [remote.link, remote.status?.stuck, remote.parked]);
    if (!standing(member) || !isDeepStrictEqual(standing(before), standing(member))) this.#attendanceChanged();
  }

  #refuseSecond(socket: WebSocket, node: string): undefined {
    this.log.warn({ node }, "refused a second agent with this node-id");
    socket.close(REFUSED, "another agent with this node-id is connected");
  }

  #broadcast(message: CoordinatorMessage): void {
    const bytes = Buffer.from(JSON.stringify(message));
    for (const session of this.#sessions.values()) session.deliver(bytes);
  }

  #statusChanged(session: Session, status: Status): void {
    const { record, status: before } = session;
    session.status = status;
    Object.assign(record, { objects: status.objects, bytes: status.bytes, tenants: status.tenants });
    const isAsStuck = isDeepStrictEqual(status.stuck, before?.stuck ?? []);
    if (before && isAsStuck && before.unready === status.unready) this.#presence.figuresChanged(record.id);
    else this.#presence.changed(record.id);
    if (!isAsStuck) this.#attendanceChanged();
  }

  #left(session: Session): void {
    const { record } = session;
    session.endLease();
    if (this.#sessions.get(record.id) === session) this.#sessions.delete(record.id);
    if (!this.#listener || this.roster.members.get(record.id)?.session !== session) return;
    const silentFor = performance.now() - session.lastHeard;
    record.lastSeen = Math.round(Date.now() - silentFor);
    this.roster.leaving(record, session.link, this.settings.graceMs - (session.wentSilent ? silentFor : 0));
    this.#presence.went(record.id);
    this.log.info({ node: record.id }, "a node has disconnected");
  }

  #reported(session: Session, report: Report): void {
    const { outbox, record } = session;
    const sent = outbox.sentJob(report.position);
    if (sent) checkReport(sent, report);
    if (sent && outbox.isParked(sent.trigger)) this.#presence.changed(record.id);
    const job = outbox.reported(report.position);
    if (!job) throw new Error(`it reported job ${report.position} out of turn`);
    session.endLease(report.position);
    this.#reports.add({ node: record.id, job, report, session });
  }

  #attendanceChanged(): void {
    this.#listener?.attendanceChanged();
    this.pumpSoon();
  }
}
