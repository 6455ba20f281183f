import type { TriggerError } from "../trigger/error.js";
import type { TriggerStatus } from "../trigger/status.js";
import type { TriggerRequest } from "../trigger/trigger.js";

export type JsonObject = Record<string, unknown>;

/** The body lacks mandatory structure, so no trigger can be made of it. */
export class MalformedTrigger extends Error {}

/** What a body turned out to hold. */
export interface Reading {
  /** The attributes that the uCDN sent, known or not, to be shown again as they came. */
  document: JsonObject;
  /** As sent, so perhaps none that we know. */
  action: string;
  labels: string[];
  /** Absent if there are errors. */
  request?: TriggerRequest;
  errors: TriggerError[];
}

export interface Shown {
  document: JsonObject;
  status: TriggerStatus;
  cdnId: string;
  /** The content objects that the error at this place is about. */
  failedObjects(error: number): unknown;
}

/** One edition of CI/T. */
export interface Dialect {
  /** The media type of a trigger as it is shown. */
  mediaType: string;
  /** Throws `MalformedTrigger`. Reading a `document` again gives the same result. */
  read(body: unknown): Reading;
  show(trigger: Shown): JsonObject;
}
