import { isDeepStrictEqual } from "node:util";
import { allows, type LocationPolicy } from "../../shared/policy/location.js";
import type { JobHead } from "../store/jobs.js";
import type { NodeRecord } from "../store/nodes.js";
import type { Session } from "./session.js";

export interface Member {
  record: NodeRecord;
  session?: Session;
  /** Runs while a node that has dropped is still waited for. */
  grace?: NodeJS.Timeout;
}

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

/** Every node that has joined and has not been retired, and whether it is here. */
export class Roster {
  readonly members = new Map<string, Member>();
  /** When a node last joined for the first time or from another place, or was retired. */
  placesChangedAt = Date.now();
  #byTier: Member[] | undefined;

  constructor(readonly onGraceEnded: () => void) {}

  *sessions(): Generator<Session> {
    for (const { session } of this.members.values()) if (session) yield session;
  }

  arrived(record: NodeRecord, session: Session): void {
    const before = this.members.get(record.id);
    clearTimeout(before?.grace);
    if (!isDeepStrictEqual(before?.record.location, record.location)) this.placesChangedAt = Date.now();
    this.members.set(record.id, { record, session });
    this.#byTier = undefined;
  }

  left(record: NodeRecord, graceMs: number): void {
    const member: Member = { record };
    const end = () => {
      member.grace = undefined;
      this.onGraceEnded();
    };
    if (graceMs > 0) member.grace = setTimeout(end, graceMs);
    this.members.set(record.id, member);
    this.#byTier = undefined;
  }

  /** Does nothing if the node has connected since it was this member. */
  retired(member: Member): void {
    if (this.members.get(member.record.id) !== member) return;
    clearTimeout(member.grace);
    this.members.delete(member.record.id);
    this.placesChangedAt = Date.now();
    this.#byTier = undefined;
    this.onGraceEnded();
  }

  attendance(trigger: { seq: number; tenant: string }): Attendance[] {
    return [...this.members].map(([node, { session, grace }]) => ({
      node,
      presence: session ? "connected" : grace ? "awaited" : "away",
      stuck: session?.stuckOn(trigger.tenant),
      running: session ? session.outbox.isRunning(trigger.seq) || !session.status : grace !== undefined,
      parked: session?.outbox.isParked(trigger.seq) ?? false,
    }));
  }

  absent(): string[] {
    return [...this.members].filter(([, { session }]) => !session).map(([node]) => node);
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
  lowerTiersHaveDone(job: JobHead, tier: number): boolean {
    this.#byTier ??= [...this.members.values()].sort((a, b) => a.record.tier - b.record.tier);
    for (const { record, session, grace } of this.#byTier) {
      if (record.tier >= tier) break;
      if (grace || (session?.owes(job) && !session.stuckOn(job.tenant))) return false;
    }
    return true;
  }

  close(): void {
    for (const { grace } of this.members.values()) clearTimeout(grace);
  }
}
