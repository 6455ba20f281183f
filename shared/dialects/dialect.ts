import { z } from "zod";
import { parseOr } from "../schema-faults.js";
import type { TriggerError } from "../trigger/error.js";
import { estimatedEnd, stateReason, type TriggerStatus } from "../trigger/status.js";
import type { TriggerRequest } from "../trigger/trigger.js";
import type { GenericExtension } from "./extensions.js";
import type { GenericSpec } from "./specs.js";

export type JsonObject = Record<string, unknown>;

/** The body lacks mandatory structure, so no trigger can be made of it. */
export class MalformedTrigger extends Error {}

export function parseBody<Schema extends z.ZodType>(schema: Schema, body: unknown): z.output<Schema> {
  return parseOr(schema, body, (faults) => new MalformedTrigger(faults));
}

export interface GenericTrigger {
  action: string;
  /** The name of the field that the action stands in. */
  actionAt: string;
  specs: GenericSpec[];
  extensions: GenericExtension[];
  cdnPath: string[];
}

/** What a body turned out to hold. */
export interface Reading {
  /** The attributes that the uCDN sent, known or not, to be shown again as they came. */
  document: JsonObject;
  /** As sent, so perhaps none that we know. */
  action: string;
  labels: string[];
  /** Whether the uCDN asks for the trigger to be created active. */
  active?: boolean;
  /** Absent if there are errors. */
  request?: TriggerRequest;
  /** The request, where its only faults are extensions that cannot be enforced here. */
  relayable?: TriggerRequest;
  errors: TriggerError[];
  /** Its parts out of their wrappers, whether or not they are understood. */
  generic: GenericTrigger;
}

export interface Shown {
  document: JsonObject;
  status: TriggerStatus;
  cdnId: string;
  /** The content objects that the error at this place is about, to be put in the answer as they are. */
  failedObjects(error: number): unknown;
  /** Their URLs. */
  failedUrls(error: number): Promise<string[]>;
}

/** One edition of CI/T. */
export interface Dialect {
  /** Where its triggers are created, and where their URLs lie. */
  endpoint: "/cit/v1" | "/cit/v2";
  /** The media types of a request that creates a trigger, and of the trigger as it is shown. */
  requestType: string;
  mediaType: string;
  /** The attributes that it defines: those of the body, and those of the trigger where that has a key of its own. */
  layout: { triggerKey?: string; defined: { outer: readonly string[]; inner: readonly string[] } };
  requestSchema: z.ZodType;
  shownSchema: z.ZodType;
  /** The status that refuses a POST or PUT to a trigger, in an edition whose triggers cannot be modified. */
  refusesChanges?: 403 | 405;
  /** Whether a purge or preposition that nodes have still to catch up on ends as `processed`. */
  endsProcessed?: boolean;
  /** Throws `MalformedTrigger`. Reading a `document` again gives the same result. */
  read(body: unknown): Reading;
  show(trigger: Shown): JsonObject | Promise<JsonObject>;
}

/** The attributes that every edition shows alike. The older ones allow us to add those that they do not define. */
export const PROGRESS = {
  ctime: z.int(),
  mtime: z.int(),
  etime: z.int(),
  "state-reason": z.string().optional(),
  "total-objects-count": z.int(),
  "total-objects-size": z.int(),
  "total-nodes-count": z.int(),
  "percent-complete": z.int().optional(),
  "dry-run-sample": z.array(z.string()).optional(),
};

export function showProgress(status: TriggerStatus): z.infer<z.ZodObject<typeof PROGRESS>> {
  const seconds = (time: number) => Math.floor(time / 1000);
  return {
    ctime: seconds(status.ctime),
    mtime: seconds(status.mtime),
    etime: seconds(estimatedEnd(status)),
    "state-reason": stateReason(status),
    "total-objects-count": status.totals.objects,
    "total-objects-size": status.totals.bytes,
    "total-nodes-count": status.totals.nodes,
    // Nodes that have not reported yet are not in the estimate, so it stops short of 100.
    "percent-complete":
      status.state === "active" && status.progress ? Math.min(Math.floor(status.progress * 100), 99) : undefined,
    "dry-run-sample": status.dryRun?.sample,
  };
}

/** A body less the attributes that are ours to set, which are ignored where a uCDN sends them. */
export function withoutStatus(body: unknown, ours: readonly string[]): JsonObject {
  return Object.fromEntries(
    Object.entries(body as JsonObject).filter(([name]) => !ours.includes(name) && !Object.hasOwn(PROGRESS, name)),
  );
}
