import type { DialectName } from "../../shared/dialects/table.js";
import type { Window } from "../../shared/policy/time.js";
import type { TriggerStatus } from "../../shared/trigger/status.js";
import type { Schema } from "./schema.js";

export interface Schedule {
  priority: number;
  /** When it may start. For a local time window, that is whenever it is open on some node. */
  window: Window;
  /** When it must stop, unless each node judges that for itself. */
  deadline?: number;
  /** The place of its time policy among its extensions. */
  timeExtension?: number;
  /** The IDs of the triggers that must end first. */
  prerequisites: string[];
}

export interface Trigger extends TriggerStatus {
  /** Its place in the order of creation, by which other tables refer to it. */
  seq: number;
  /** The last segment of its URL. */
  id: string;
  tenant: string;
  dialect: DialectName;
  action: string;
  labels: string[];
  /** The characters in its document. */
  size?: number;
  /** Grows with each change. */
  version: number;
  schedule: Schedule;
  /** How its objects become jobs: all at its start, or bit by bit as lists are read. */
  expansion: "none" | "running" | "ended";
  /** The coordinator that reads its lists. */
  expander?: string;
  /** While it is being cancelled: the coordinators whose nodes have all stopped. */
  stoppedOn?: string[];
  /** The head of the log when it started. */
  startedAfter?: number;
  /** The position of its last job so far; 0 if it has none. */
  lastPosition: number;
  /** Its jobs are no longer to be delivered. */
  withdrawn: boolean;
  /** The uCDN no longer sees it. It is kept until its jobs are of no more use. */
  deleted: boolean;
}

export type NewTrigger = Omit<Trigger, "seq" | "id" | "version">;

/**
 * A copy with every field there, in one order. V8 copies objects of one shape many times faster than it does those of
 * many shapes, and a trigger is copied at each step of its life.
 */
export function shaped(trigger: NewTrigger, { seq, id, version }: Pick<Trigger, "seq" | "id" | "version">): Trigger {
  const whole: { [Name in keyof Required<Trigger>]: Trigger[Name] } = {
    seq,
    id,
    version,
    tenant: trigger.tenant,
    dialect: trigger.dialect,
    state: trigger.state,
    deleted: trigger.deleted,
    withdrawn: trigger.withdrawn,
    endedAt: trigger.endedAt,
    action: trigger.action,
    labels: trigger.labels,
    size: trigger.size,
    schedule: trigger.schedule,
    expansion: trigger.expansion,
    expander: trigger.expander,
    stoppedOn: trigger.stoppedOn,
    startedAfter: trigger.startedAfter,
    lastPosition: trigger.lastPosition,
    ctime: trigger.ctime,
    mtime: trigger.mtime,
    startedAt: trigger.startedAt,
    progress: trigger.progress,
    hold: trigger.hold,
    dryRun: trigger.dryRun,
    totals: trigger.totals,
    cascaded: trigger.cascaded,
    errors: trigger.errors,
  };
  return whole;
}

export function toRow(trigger: Trigger): Schema["triggers"] {
  const { seq, id, tenant, dialect, state, version, deleted, withdrawn, endedAt, totals } = trigger;
  const detail: Partial<Trigger> = shaped(trigger, trigger);
  detail.seq = detail.id = detail.tenant = detail.dialect = detail.state = detail.version = undefined;
  detail.deleted = detail.withdrawn = detail.endedAt = undefined;
  return {
    seq,
    id,
    tenant,
    dialect,
    state,
    version,
    deleted: Number(deleted),
    withdrawn: Number(withdrawn),
    ended_at: endedAt ?? null,
    nodes_behind: totals.nodesBehind,
    detail: JSON.stringify(detail),
  };
}

export function fromRow(row: Schema["triggers"]): Trigger {
  const trigger = shaped(JSON.parse(row.detail), row);
  trigger.tenant = row.tenant;
  trigger.dialect = row.dialect;
  trigger.state = row.state;
  trigger.deleted = row.deleted === 1;
  trigger.withdrawn = row.withdrawn === 1;
  trigger.endedAt = row.ended_at ?? undefined;
  return trigger;
}
