import { hash } from "node:crypto";
import type { Kysely } from "kysely";
import type { DialectName } from "../../shared/dialects/table.js";
import type { Order } from "../../shared/trigger/cascaded.js";
import type { State } from "../../shared/trigger/trigger.js";

/** Jobs in one of a tenant's lanes never wait for those in another. */
export type Lane = "quick" | "bulk" | "preposition";

/** The tables as the last migration leaves them. Flags are 0 or 1; times are milliseconds since the epoch. */
export interface Schema {
  counters: { name: string; value: number };
  epochs: { number: number; id: string; starts_after: number };
  triggers: {
    seq: number;
    id: string;
    tenant: string;
    dialect: DialectName;
    state: State;
    deleted: number;
    withdrawn: number;
    ended_at: number | null;
    nodes_behind: number;
    version: number;
    /** JSON: all that no query selects by. */
    detail: string;
  };
  documents: { trigger: number; body: string };
  labels: { tenant: string; label: string; trigger: number };
  collections: { tenant: string; name: string; version: number; mtime: number; size: number };
  expansions: { trigger: number; part: number; objects: string };
  failed_objects: { trigger: number; error: number; href: string; object: string };
  /** `blocked` is the number of its rows in `prerequisites`, which holds only those that have not ended. */
  queue: { trigger: number; tenant: string; priority: number; blocked: number; opens_at: number; closes_at: number };
  prerequisites: { prerequisite: number; trigger: number };
  idempotency: { trigger: number; tenant: string; key: string; digest: string };
  jobs: { position: number; trigger: number; lane: Lane; spec: number | null; message: string };
  metadata: { tenant: string; url: string; detail: string };
  claims: { host: string; tenant: string };
  nodes: {
    id: string;
    connected: number;
    retired: number;
    reset: string | null;
    detail: string;
    presence: string | null;
  };
  /** This and the next two are used only where coordinators share the store. `number` gives their seniority. */
  coordinators: { id: string; number: number; beats: number; read_to: number };
  /** `events` is JSON. `token` tells a change from another that had its number before a restore. */
  changes: { number: number; token: string; events: string };
  /** `held` is 0 until it has been granted. */
  leases: { id: string; number: number; tenant: string; coordinator: string; wanted: number; held: number };
  results: {
    trigger: number;
    node: string;
    position: number;
    behind: number;
    skipped: number;
    lower_bound: number;
    objects: number;
    bytes: number;
    fault: string | null;
  };
  forwards: {
    trigger: number;
    dcdn: string;
    trigger_id: string;
    tenant: string;
    removal: number;
    is_open: number;
    ordered: Order | null;
    /** JSON */
    passage: string;
    body: string | null;
  };
}

export type Db = Kysely<Schema>;

/** Splits rows or values so that no statement has more parameters than a database allows. */
export function* inPieces<T>(items: readonly T[], size = 500): Generator<T[]> {
  for (let from = 0; from < items.length; from += size) yield items.slice(from, from + size);
}

const LONGEST_KEY = 600;

/** What stands for a URL in a key, since PostgreSQL limits the length of those. It sorts as the URL's start does. */
export function shortKey(url: string): string {
  return url.length <= LONGEST_KEY ? url : url.slice(0, LONGEST_KEY - 43) + hash("sha256", url, "base64url");
}
