import type { Writable } from "node:stream";
import { isDeepStrictEqual } from "node:util";
import type { WebSocket } from "ws";
import { messageOf } from "../../shared/errors.js";
import {
  type Ability,
  type AgentMessage,
  type BatchDone,
  type CoordinatorMessage,
  type Delivery,
  type Further,
  type Hello,
  PROTOCOL_VERSION,
  REFUSED,
  type Removal,
  type Report,
  SILENT_HEARTBEATS,
} from "../../shared/link/messages.js";
import type { Log } from "../../shared/log.js";
import { Positions } from "../store/acknowledged.js";
import type { JobHead } from "../store/job-head.js";
import type { NodeNews } from "../store/node-record.js";
import type { Store } from "../store/store.js";
import { type Batch, batchesOf } from "./batch.js";
import { Batcher } from "./batcher.js";
import type { CopyQuestions } from "./copy-questions.js";
import { enrol } from "./enrolment.js";
import { HoldingsQuestions } from "./holdings.js";
import { IndexingNodes } from "./indexing-nodes.js";
import { JobLog } from "./job-log.js";
import { type Leases, leasesInMemory } from "./leases.js";
import { tenantsFor } from "./older-delivery.js";
import { PresenceWriter } from "./presence.js";
import { receive } from "./receiving.js";
import { Reports } from "./reports.js";
import { releaseRetired } from "./retirement.js";
import { Roster } from "./roster.js";
import { Session } from "./session.js";
import { SharedLeases } from "./shared-leases.js";
import { Statuses } from "./statuses.js";
import type { FleetReports } from "./tally.js";
import { Tiers } from "./tiers.js";

/** Receives what the fleet learns that may end a trigger. */
export interface FleetListener {
  /** Counts the reports, and resolves once they are in the store. */
  reported(reports: FleetReports): Promise<void>;
  /** Expands a node's own copies of the manifests that a job removes. */
  newCopies(job: Removal, node: CopyQuestions): Promise<Further>;
  /** Called when a node has come or gone, has parked a job, or has become stuck or recovered. */
  nodesChanged(): void;
}

export interface FleetSettings {
  graceMs: number;
  delivery: Delivery;
  /** Returns how many fetches the whole fleet may make at once for the tenant's prepositions. */
  fetchesOf(tenant: string): number;
  /** Returns the abilities that an agent needs for some of the tenant's jobs. */
  abilitiesFor(tenant: string): Ability[];
  /** Whether `deliver` is still to be called for a change that the tenant's jobs may depend on. */
  awaitsMetadata(tenant: string): boolean;
}

/** However short the grace, a link may be silent for this long. */
const SHORTEST_SILENCE_MS = 3000;
const LONGEST_HEARTBEAT_MS = 15_000;

/**
 * Serves the agents that are connected to this coordinator. It dispatches the job log to them, and passes their reports
 * on to its listener.
 */
export class Fleet {
  readonly roster: Roster;
  readonly positions = new Positions();
  readonly indexing: IndexingNodes;
  readonly holdings: HoldingsQuestions;
  readonly #jobs: JobLog;
  readonly #batcher = new Batcher((jobs) => this.#handOut(jobs, batchesOf(jobs)));
  readonly #presence: PresenceWriter;
  readonly #statuses: Statuses;
  readonly #reports: Reports;
  readonly #leases: Leases;
  readonly #tiers: Tiers;
  /** Each node's latest session, from its hello on. The roster gets a session only once the store has recorded it. */
  readonly #sessions = new Map<string, Session>();
  readonly #heartbeatMs: number;
  #listener: FleetListener | undefined;
  #heartbeat: NodeJS.Timeout | undefined;
  #dispatchDue = false;

  constructor(
    readonly store: Store,
    readonly settings: FleetSettings,
    readonly log: Log,
  ) {
    const silence = Math.max(settings.graceMs, SHORTEST_SILENCE_MS);
    this.#heartbeatMs = Math.min(silence / (SILENT_HEARTBEATS + 1), LONGEST_HEARTBEAT_MS);
    this.roster = new Roster(store.self, settings.graceMs, (node) => {
      this.#presence.departed(node);
      this.#nodesChanged();
    });
    this.indexing = new IndexingNodes(store);
    this.holdings = new HoldingsQuestions(store, this.roster);
    this.#jobs = new JobLog(store);
    this.#presence = new PresenceWriter(store, this.roster, log);
    this.#statuses = new Statuses(store, this.roster, this.#presence, {
      handOutAll: () => {
        this.#batcher.flush();
        return this.#jobs.head;
      },
      hosts: () => settings.delivery.tenants.flatMap(({ hosts }) => hosts),
      nodesChanged: () => this.#nodesChanged(),
    });
    this.#tiers = new Tiers(store, this.roster, this.positions, () => this.dispatchSoon());
    const onCounted = ({ record }: Session) => {
      this.#presence.figuresChanged(record.id);
      this.dispatchSoon();
    };
    this.#reports = new Reports(this.roster, (reports) => this.#listener?.reported(reports), onCounted);
    const allowances = { fetchesOf: settings.fetchesOf, nodes: () => this.roster.members.size };
    this.#leases = store.isShared ? new SharedLeases(store, allowances) : leasesInMemory(allowances);
  }

  /** Begins an epoch and loads the roster. Nodes that were expected but are not connected get a new grace. */
  async start(listener: FleetListener): Promise<void> {
    await this.store.snapshot(
      async ({ jobs, nodes, acknowledged }) => ({
        epoch: await jobs.beginEpoch(),
        head: await jobs.head(),
        nodes: await nodes.all(),
        acknowledgements: await acknowledged.all(),
      }),
      ({ epoch, head, nodes, acknowledgements }) => {
        for (const one of acknowledgements) this.positions.advance(one);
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
      this.#tiers.forget();
      if (this.store.isShared) this.dispatchSoon();
    }, this.#heartbeatMs);
  }

  async close(): Promise<void> {
    this.#listener = undefined;
    clearInterval(this.#heartbeat);
    await Promise.all([this.#presence.close(), this.#leases.close?.()]);
  }

  /** Stops a trigger's jobs on the nodes that are connected here. */
  withdraw(trigger: { seq: number; id: string }): void {
    this.#batcher.flush();
    for (const session of this.roster.sessions()) session.withdraw(trigger.seq, trigger.id);
    this.dispatchSoon();
  }

  /** Sends a new delivery to the nodes. They get it ahead of any job that is dispatched after this call. */
  deliver(delivery: Delivery): void {
    const known = new Set(this.settings.delivery.tenants);
    this.settings.delivery = delivery;
    const kept = delivery.tenants.filter((tenant) => known.has(tenant)).map(({ name }) => name);
    const tenants = delivery.tenants.filter((tenant) => !known.has(tenant));
    const encode = (some: typeof tenants) =>
      Buffer.from(JSON.stringify({ type: "delivery", ...delivery, tenants: some, kept } satisfies CoordinatorMessage));
    const common = encode(tenants);
    for (const session of this.#sessions.values()) {
      const own = tenantsFor(session.hello, tenants);
      session.notify(own === tenants ? common : encode(own));
    }
  }

  /** Takes on an agent that has said hello. Returns the handler of its further messages, unless it is refused. */
  join(socket: WebSocket, wire: Writable, hello: Hello): ((message: AgentMessage) => void) | undefined {
    const { node: id, instance, location, timeZone, tier, cache, abilities } = hello;
    const earlier = this.#sessions.get(id);
    if (earlier && earlier.hello.run !== hello.run) return this.#refuseSecond(socket, id);
    earlier?.socket.terminate();

    const { objects = 0, bytes = 0, tenants, synced } = this.roster.members.get(id)?.record ?? {};
    const record = {
      id,
      instance,
      location,
      timeZone,
      tier,
      cache,
      abilities,
      objects,
      bytes,
      tenants,
      synced,
      lastSeen: Date.now(),
    };
    const mayGo = (work: JobHead | Batch) =>
      !this.settings.awaitsMetadata(work.tenant) && this.#tiers.haveDoneBelow(tier, work);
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
      // Another coordinator may already have ended the trigger of a job that is waiting here.
      this.#batcher.flush();
      await session.welcome(() => ({
        type: "welcome",
        protocol: PROTOCOL_VERSION,
        log: this.#jobs.epoch,
        reset,
        delivery: { ...this.settings.delivery, tenants: tenantsFor(hello, this.settings.delivery.tenants) },
        graceMs: this.settings.graceMs,
        heartbeatMs: this.#heartbeatMs,
      }));
      this.log.info({ node: id, reset }, "a node has connected");
      this.#nodesChanged();
    };
    welcome().catch((error) => session.drop(messageOf(error)));

    return (message) => {
      session.heard();
      if (message.type === "report" || message.type === "batch-done") this.#reported(session, message);
      if (message.type === "lease") session.lease(message.position, message.fetches, this.#leases);
      if (message.type === "copies") session.copies.answered(message);
      if (message.type === "holdings") this.holdings.answered(session, message);
      if (message.type === "ask-removals") session.sendRemovals(message.after, this.roster.isShieldTier(tier));
      if (message.type === "new-copies")
        session.expandCopies(message.position, (job) => this.#listener?.newCopies(job, session.copies));
      if (message.type === "waiting") {
        session.outbox.park(message.position);
        for (const trigger of session.outbox.parked) session.everParked.add(trigger);
        this.#presence.changed(id);
        this.#nodesChanged();
      }
      if (message.type !== "status") return;
      // The first status confirms the reset. If that cannot be stored, the only cost is one more reset.
      if (reset && !session.status) this.store.write((tx) => tx.nodes.setReset(id, null)).catch(() => {});
      this.#statuses.received(session, message);
    };
  }

  /** Has every session send the jobs that may go. Calls in the same tick are merged. */
  dispatchSoon(): void {
    if (this.#dispatchDue) return;
    this.#dispatchDue = true;
    queueMicrotask(() => {
      this.#dispatchDue = false;
      this.#tiers.beginPass();
      for (const session of this.roster.sessions()) session.dispatch();
    });
  }

  #follow(): void {
    const { store, roster } = this;
    store.on("job", (job, message) => {
      this.#jobs.appended(job, message);
      if (job.lane === "quick") return this.#batcher.add(job);
      this.#batcher.flush();
      this.#handOut([job], [job]);
    });
    store.on("acknowledged", (acknowledgement) => {
      this.positions.advance(acknowledgement);
      if (!store.isOwnEvent) this.dispatchSoon();
    });
    store.on("epoch", (epoch) => {
      this.#jobs.epoch = epoch;
      this.#broadcast({ type: "log", log: epoch });
    });
    store.on("node", (news) => this.#nodeAnnounced(news));
    store.on("retired", (node) => {
      roster.members.get(node)?.session?.drop("it has been retired");
      roster.retired(node);
      this.positions.forget(node);
      this.#nodesChanged();
    });
    store.on("coordinators", (ids) => {
      roster.coordinatorsChanged(ids);
      this.#nodesChanged();
    });
    store.on("cut-off", () => {
      for (const session of this.#sessions.values()) session.drop("the store cannot be reached");
    });
  }

  /**
   * Gives the next jobs of the job log to every session. Returns the sessions that had nothing to do in the quick lane,
   * since a node that has fallen behind must not hold up the next batch. If all have, it returns all.
   */
  #handOut(jobs: JobHead[], works: (JobHead | Batch)[]): Session[] {
    const after = this.#jobs.head;
    this.#jobs.head = jobs.at(-1)?.position ?? after;
    const sessions = [...this.roster.sessions()];
    const idle = sessions.filter(({ outbox }) => outbox.isQuickLaneIdle);
    for (const session of sessions) session.appended(after, this.#jobs.head, works);
    this.dispatchSoon();
    return (idle.length > 0 ? idle : sessions).filter(({ outbox }) => !outbox.isQuickLaneIdle);
  }

  /** Applies to the roster what the store has announced of a node, and drops a session that has been replaced. */
  #nodeAnnounced(news: NodeNews): void {
    const { id } = news.record;
    const [before, latest] = [this.roster.members.get(id), this.#sessions.get(id)];
    const member = this.roster.update(news, latest?.link === news.presence?.link ? latest : undefined);
    if (before?.session && before.session !== member.session) before.session.drop("it has connected anew");
    if (member.leaving) this.#presence.departed(id);
    if (member.session && news.presence?.status?.stuck.length === 0) this.#statuses.recovered(member.session);
    const stateOf = ({ session, remote }: Partial<typeof member> = {}) =>
      session?.link ?? (remote && [remote.link, remote.status?.stuck, remote.parked]);
    if (!stateOf(member) || !isDeepStrictEqual(stateOf(before), stateOf(member))) this.#nodesChanged();
  }

  #refuseSecond(socket: WebSocket, node: string): undefined {
    this.log.warn({ node }, "refused a second agent with this node-id");
    socket.close(REFUSED, "another agent with this node-id is connected");
  }

  #broadcast(message: CoordinatorMessage): void {
    const bytes = Buffer.from(JSON.stringify(message));
    for (const session of this.#sessions.values()) session.notify(bytes);
  }

  #left(session: Session): void {
    const { record } = session;
    session.endLease();
    session.copies.close();
    this.holdings.left(session);
    session.outbox.close();
    this.#batcher.idle(session);
    if (this.#sessions.get(record.id) === session) this.#sessions.delete(record.id);
    if (!this.#listener || this.roster.members.get(record.id)?.session !== session) return;
    const silentFor = performance.now() - session.lastHeard;
    record.lastSeen = Math.round(Date.now() - silentFor);
    this.roster.leaving(record, session.link, this.settings.graceMs - (session.wentSilent ? silentFor : 0));
    this.#presence.departed(record.id);
    this.log.info({ node: record.id }, "a node has disconnected");
  }

  #reported(session: Session, message: Report | BatchDone): void {
    const { outbox, record } = session;
    const parked = outbox.parked.size;
    const context = { abilitiesFor: this.settings.abilitiesFor, isShield: this.roster.isShieldTier(record.tier) };
    this.#reports.add(receive(session, message, context));
    session.endLease(message.position);
    if (outbox.parked.size !== parked) this.#presence.changed(record.id);
    if (outbox.isQuickLaneIdle) this.#batcher.idle(session);
  }

  #nodesChanged(): void {
    this.#listener?.nodesChanged();
    this.dispatchSoon();
  }
}
