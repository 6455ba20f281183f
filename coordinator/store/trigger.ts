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

export function toRow({
  seq,
  id,
  tenant,
  dialect,
  state,
  deleted,
  withdrawn,
  endedAt,
  version,
  ...detail
}: Trigger): Schema["triggers"] {
  const flags = { deleted: Number(deleted), withdrawn: Number(withdrawn) };
  const nodes_behind = detail.totals.nodesBehind;
  return {
    seq,
    id,
    tenant,
    dialect,
    state,
    version,
    ...flags,
    ended_at: endedAt ?? null,
    nodes_behind,
    detail: JSON.stringify(detail),
  };
}

export function fromRow({
  seq,
  id,
  tenant,
  dialect,
  state,
  version,
  deleted,
  withdrawn,
  ended_at,
  detail,
}: Schema["triggers"]): Trigger {
  const flags = { deleted: deleted === 1, withdrawn: withdrawn === 1 };
  return { ...JSON.parse(detail), seq, id, tenant, dialect, state, version, ...flags, endedAt: ended_at ?? undefined };
}
