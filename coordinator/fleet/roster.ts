import { isDeepStrictEqual } from "node:util";
import { allows, type LocationPolicy } from "../../shared/policy/location.js";
import type { JobHead } from "../store/jobs.js";
import type { NodeNews, NodeRecord, Presence } from "../store/nodes.js";
import type { Trigger } from "../store/trigger.js";
import type { Session } from "./session.js";

/** A node has at most one of `session`, `remote`, `leaving` and `grace`. With none it is away. */
export interface Member {
  record: NodeRecord;
  /** It is connected here. */
  session?: Session;
  /** It is connected to another coordinator. */
  remote?: Presence;
  /** Its connection here has ended. Its grace begins once that is in the store, so not during an outage of the store. */
  leaving?: { link: string; graceMs: number };
  /** Runs while a node that has dropped is still waited for. */
  grace?: NodeJS.Timeout;
}

export const isConnected = ({ session, remote }: Member) => Boolean(session ?? remote);
const isAwaited = ({ leaving, grace }: Member) => Boolean(leaving ?? grace);
export const isAway = (member: Member) => !isConnected(member) && !isAwaited(member);
export const statusOf = ({ session, remote }: Member) => (session ?? remote)?.status;
export const jobsOwed = ({ session, remote }: Member) => session?.outbox.size ?? remote?.owed;

/** Why the tenant's jobs keep failing there. */
export function stuckOn(member: Member, tenant: string): string | undefined {
  return statusOf(member)?.stuck.find((stuck) => stuck.tenant === tenant)?.cause;
}

function isParked({ session, remote }: Member, trigger: number): boolean {
  return session?.outbox.isParked(trigger) ?? remote?.parked.includes(trigger) ?? false;
}

function mayBeRunning(member: Member, { seq, stoppedOn = [] }: Attended): boolean {
  const { session, remote } = member;
  if (session) return session.outbox.isRunning(seq) || !session.status;
  return remote ? !stoppedOn.includes(remote.coordinator) || !remote.status : isAwaited(member);
}

type Attended = Pick<Trigger, "seq" | "tenant" | "stoppedOn">;

/** A node, as far as the end of a trigger depends on it. */
export interface Attendance {
  node: string;
  presence: "connected" | "awaited" | "away";
  /** Why the tenant's jobs keep failing there. */
  stuck?: string;
  /** Whether it may be working on the trigger: it has jobs that it has not reported, or has not said where it stands. */
  running: boolean;
  /** Whether it is waiting for the trigger's local time window. */
  parked: boolean;
}

/** Every node that has joined any coordinator and has not been retired, and whether it is here. */
export class Roster {
  readonly members = new Map<string, Member>();
  /** When a node last joined for the first time or from another place, or was retired. */
  placesChangedAt = Date.now();
  #byTier: Member[] | undefined;

  constructor(
    readonly self: string,
    readonly graceMs: number,
    readonly onGraceEnded: (node: string) => void,
  ) {}

  *sessions(): Generator<Session> {
    for (const { session } of this.members.values()) if (session) yield session;
  }

  /** Takes in what the store says. `session` is the open one that it speaks of, if that is ours. */
  update({ record, presence, graceMs = 0 }: NodeNews, session?: Session): Member {
    const before = this.members.get(record.id);
    if (before?.leaving && before.leaving.link === presence?.link) return before;
    if (!isDeepStrictEqual(before?.record.location, record.location)) this.placesChangedAt = Date.now();
    if (session) return this.#set({ record: session.record, session });
    if (presence?.coordinator === this.self) return this.leaving(record, presence.link, this.graceMs);
    if (presence) return this.#set({ record, remote: presence });
    const member: Member = { record };
    const end = () => {
      member.grace = undefined;
      this.onGraceEnded(record.id);
    };
    if (graceMs > 0) member.grace = setTimeout(end, graceMs).unref();
    return this.#set(member);
  }

  leaving(record: NodeRecord, link: string, graceMs: number): Member {
    return this.#set({ record, leaving: { link, graceMs } });
  }

  /** The nodes of a coordinator that has gone have just dropped, as far as anyone can tell. */
  keepTo(coordinators: readonly string[]): void {
    for (const { record, remote } of this.members.values()) {
      if (remote && !coordinators.includes(remote.coordinator))
        this.update({ record: { ...record, lastSeen: Date.now() }, graceMs: this.graceMs });
    }
  }

  retired(node: string): void {
    clearTimeout(this.members.get(node)?.grace);
    this.members.delete(node);
    this.placesChangedAt = Date.now();
    this.#byTier = undefined;
  }

  attendance(trigger: Attended): Attendance[] {
    return Array.from(this.members.values(), (member) => ({
      node: member.record.id,
      presence: isConnected(member) ? "connected" : isAwaited(member) ? "awaited" : "away",
      stuck: stuckOn(member, trigger.tenant),
      running: mayBeRunning(member, trigger),
      parked: isParked(member, trigger.seq),
    }));
  }

  /** Whether no node that is connected here has a job of the trigger in hand. */
  haveStoppedHere(trigger: number): boolean {
    for (const { outbox } of this.sessions()) if (outbox.isRunning(trigger)) return false;
    return true;
  }

  absent(): string[] {
    return [...this.members].filter(([, member]) => !isConnected(member)).map(([node]) => node);
  }

  /** A node's tier, if there are nodes beyond it, which may fill from it. */
  shieldTier(node: string): number | undefined {
    const tier = this.members.get(node)?.record.tier ?? 0;
    return [...this.members.values()].some(({ record }) => record.tier > tier) ? tier : undefined;
  }

  timeZones(policies: readonly LocationPolicy[]): string[] {
    const allowed = [...this.members.values()].filter(({ record }) =>
      policies.every((policy) => allows(policy, record.location)),
    );
    return [...new Set(allowed.flatMap(({ record }) => record.timeZone ?? []))];
  }

  /** A job goes to a tier once those nearer the origin have finished it, so that an edge cannot refill from a stale shield. */
  lowerTiersHaveDone(job: JobHead, tier: number, owesElsewhere: (node: string) => boolean): boolean {
    if (tier === 0) return true;
    this.#byTier ??= [...this.members.values()].sort((a, b) => a.record.tier - b.record.tier);
    for (const member of this.#byTier) {
      const { record, session, remote } = member;
      if (record.tier >= tier) break;
      if (isAwaited(member)) return false;
      if (stuckOn(member, job.tenant)) continue;
      if (remote ? !isParked(member, job.trigger) && owesElsewhere(record.id) : session?.owes(job)) return false;
    }
    return true;
  }

  #set(member: Member): Member {
    clearTimeout(this.members.get(member.record.id)?.grace);
    this.members.set(member.record.id, member);
    this.#byTier = undefined;
    return member;
  }
}
