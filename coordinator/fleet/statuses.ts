import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../../shared/errors.js";
import type { Status } from "../../shared/link/messages.js";
import { HostList } from "../../shared/match/hosts.js";
import { invalidateHosts } from "../store/internal-triggers.js";
import type { Store } from "../store/store.js";
import { isResetting, isUncheckedNginx, TOO_OLD_TO_CHECK } from "./abilities.js";
import type { PresenceWriter } from "./presence.js";
import type { Roster } from "./roster.js";
import type { Session } from "./session.js";

/** What `Statuses` needs of the fleet. */
interface FleetHooks {
  /** Hands out the jobs that are waiting, and returns the position of the newest. */
  handOutAll(): number;
  /** Returns the hosts of all tenants. */
  hosts(): string[];
  nodesChanged(): void;
}

/** Takes in the statuses that nodes send, and acts when a node has become stuck, has recovered or has been reset. */
export class Statuses {
  constructor(
    readonly store: Store,
    readonly roster: Roster,
    readonly presence: PresenceWriter,
    readonly fleet: FleetHooks,
  ) {}

  received(session: Session, status: Status): void {
    const { record, status: before } = session;
    session.status = status;
    const { objects, bytes, tenants, unreachable, synced } = status;
    const warnings = isUncheckedNginx(session.hello) ? [TOO_OLD_TO_CHECK] : status.warnings;
    if (synced !== record.synced) this.presence.syncedChanged(record.id);
    Object.assign(record, { objects, bytes, tenants, unreachable, warnings, synced });
    const isAsStuck = isDeepStrictEqual(status.stuck, before?.stuck ?? []);
    if (before && isAsStuck && before.unready === status.unready) this.presence.figuresChanged(record.id);
    else this.presence.changed(record.id);
    if (status.stuck.length > 0) session.lateThrough = Number.POSITIVE_INFINITY;
    else if (!this.store.isShared) this.recovered(session);
    if (!before || !isAsStuck) this.fleet.nodesChanged();
    if (isResetting(status)) record.awaitsRepeat = true;
    else if (record.awaitsRepeat && status.stuck.length === 0) this.#wasReset(session);
  }

  /** Notes that every coordinator knows that a node is not stuck, so that higher tiers wait for it again. */
  recovered(session: Session): void {
    if (session.lateThrough !== Number.POSITIVE_INFINITY || session.status?.stuck.length) return;
    session.lateThrough = this.fleet.handOutAll();
  }

  /** A shield that has been reset may have served anything that it missed, so the higher tiers invalidate all too. */
  #wasReset(session: Session): void {
    const { record } = session;
    record.awaitsRepeat = undefined;
    const hosts = [...new Set(this.fleet.hosts())];
    const written = this.store.write(async (tx) => {
      if (this.roster.isShieldTier(record.tier)) await invalidateHosts(tx, new HostList(hosts).names, record.tier);
      await tx.nodes.repeated(record.id);
    });
    written.catch((error) => {
      record.awaitsRepeat = true;
      session.drop(messageOf(error));
    });
  }
}
