import { z } from "zod";
import { parseOr } from "../schema-faults.js";
import { describeError } from "../trigger/error.js";
import { stateReason } from "../trigger/status.js";
import { Label } from "./content-object.js";
import { type Dialect, type JsonObject, MalformedTrigger } from "./dialect.js";
import { readRequest } from "./request.js";

const present = z.unknown().refine((value) => value !== undefined && value !== null, "is missing");

const Trigger = z.looseObject({
  action: z.string(),
  specs: z
    .array(z.looseObject({ "trigger-subject": z.string(), "cit-spec-type": z.string(), "cit-spec-value": present }))
    .min(1),
  extensions: z
    .array(
      z.looseObject({
        "cit-extension-type": z.string(),
        "cit-extension-value": present,
        "mandatory-to-enforce": z.boolean().nullish(),
        "safe-to-redistribute": z.boolean().nullish(),
        incomprehensible: z.boolean().nullish(),
      }),
    )
    .nullish(),
  labels: z.array(Label).nullish(),
  "cdn-path": z.array(z.string()).nullish(),
});

/** Ours to set, and ignored where a uCDN sends them (§4.1). */
const STATUS_ATTRIBUTES = new Set([
  "ctime",
  "mtime",
  "etime",
  "state",
  "state-reason",
  "errors",
  "objects",
  "total-objects-count",
  "total-objects-size",
  "total-nodes-count",
]);

const seconds = (time: number) => Math.floor(time / 1000);

/** The 2nd edition (draft-ietf-cdni-ci-triggers-rfc8007bis-19). */
export const v2: Dialect = {
  mediaType: "application/cdni; ptype=ci-trigger.v2",

  read(body) {
    const trigger = parseOr(Trigger, body, (faults) => new MalformedTrigger(faults));
    return {
      document: Object.fromEntries(Object.entries(body as JsonObject).filter(([name]) => !STATUS_ATTRIBUTES.has(name))),
      action: trigger.action,
      labels: [...new Set(trigger.labels)],
      ...readRequest({
        action: trigger.action,
        specs: trigger.specs.map((spec, place) => ({
          subject: spec["trigger-subject"],
          type: spec["cit-spec-type"],
          value: spec["cit-spec-value"],
          at: ["specs", place, "cit-spec-value"],
        })),
        extensions: (trigger.extensions ?? []).map((extension, place) => ({
          type: extension["cit-extension-type"],
          value: extension["cit-extension-value"],
          mandatory: extension["mandatory-to-enforce"] ?? true,
          incomprehensible: extension.incomprehensible ?? false,
          at: ["extensions", place, "cit-extension-value"],
        })),
        cdnPath: trigger["cdn-path"] ?? [],
      }),
    };
  },

  show({ document, status, cdnId, failedObjects }) {
    const { specs, extensions = [] } = document as { specs: unknown[]; extensions?: unknown[] };
    const errors = status.errors.map((error, place) => ({
      error: error.code,
      description: describeError(error),
      specs: error.spec === undefined ? specs : [specs[error.spec]],
      extensions: error.extension === undefined ? undefined : [extensions[error.extension]],
      objects: error.objects && failedObjects(place),
      "cdn-id": cdnId,
    }));
    return {
      ...document,
      ctime: seconds(status.ctime),
      mtime: seconds(status.mtime),
      state: status.state,
      "state-reason": stateReason(status),
      errors: errors.length > 0 ? errors : undefined,
      "total-objects-count": status.totals.objects,
      "total-objects-size": status.totals.bytes,
      "total-nodes-count": status.totals.nodes,
    };
  },
};
