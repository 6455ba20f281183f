import { z } from "zod";
import { describeError, ERROR_CODES, type TriggerError } from "../trigger/error.js";
import { LIST_TYPES, labelList, STATES, type State } from "../trigger/trigger.js";
import { WrittenLabels } from "./content-object.js";
import { type Edition, type JsonObject, parseBody, STATUS_ATTRIBUTES, showStatus, withoutStatus } from "./edition.js";
import { ENFORCEMENT, enforcementOf } from "./extensions.js";
import { readRequest } from "./request.js";

type Kind = "spec" | "extension";

/** Returns the two names that an attribute of a wrapper may have: the 2nd edition's, and that of Open Caching. */
function names(kind: Kind, part: "type" | "value") {
  return [`cit-${kind}-${part}`, `generic-trigger-${kind}-${part}`] as const;
}

/** An infinite number counts as absent, because it is stored as null and must be read alike before and after that. */
const isAbsent = (value: unknown) =>
  value === undefined || value === null || (typeof value === "number" && !Number.isFinite(value));

function nameUsed(wrapper: JsonObject, kind: Kind, part: "type" | "value"): string | undefined {
  return names(kind, part).find((name) => !isAbsent(wrapper[name]));
}

function wrapper<Shape extends z.ZodRawShape>(kind: Kind, shape: Shape) {
  const value = z
    .unknown()
    .optional()
    .meta({ description: `Has the schema "${kind}.TYPE"; if not, the trigger fails.` });
  const both = [
    ...names(kind, "type").map((name) => [name, z.string().optional()]),
    ...names(kind, "value").map((name) => [name, value]),
  ];
  const parts = ["type", "value"] as const;
  return z
    .looseObject({ ...shape, ...(Object.fromEntries(both) as Record<never, never>) })
    .superRefine((written, context) => {
      for (const part of parts.filter((one) => !nameUsed(written, kind, one))) {
        context.addIssue({ code: "custom", path: [names(kind, part)[0]], message: "is missing" });
      }
    })
    .meta({ allOf: parts.map((part) => ({ anyOf: names(kind, part).map((name) => ({ required: [name] })) })) });
}

function unwrap(written: JsonObject, kind: Kind, index: number) {
  const [type = "", value = ""] = [nameUsed(written, kind, "type"), nameUsed(written, kind, "value")];
  return { type: String(written[type]), value: written[value], at: [`${kind}s`, index, value] };
}

const Spec = wrapper("spec", { "trigger-subject": z.string() });
const Extension = wrapper("extension", ENFORCEMENT);

const Trigger = z.looseObject({
  action: z.string(),
  specs: z.array(Spec).min(1),
  extensions: z.array(Extension).nullish(),
  labels: WrittenLabels.nullish(),
  "cdn-path": z.array(z.string()).nullish(),
  state: z.enum(["pending", "active"]).nullish(),
});

/** The body of a POST that modifies a trigger (CI/T §3.2). */
export const TriggerChange = Trigger.extend({ state: z.enum(STATES).nullish() }).partial();

const ShownObjects = z.array(
  z.object({
    href: z.string(),
    type: z.enum(LIST_TYPES).optional(),
    size: z.int().optional(),
    labels: WrittenLabels.optional(),
  }),
);

const ShownTrigger = Trigger.extend({
  ...STATUS_ATTRIBUTES,
  state: z.enum(STATES),
  objects: ShownObjects.optional(),
  errors: z
    .array(
      z.object({
        error: z.enum(ERROR_CODES),
        description: z.string(),
        specs: z.array(Spec),
        extensions: z.array(Extension).optional(),
        objects: ShownObjects.optional(),
        "cdn-id": z.string(),
      }),
    )
    .optional(),
});

/** For these attributes, null means an empty list. */
const LISTS = ["extensions", "labels", "cdn-path"];
/** The attributes that we set, besides those in `STATUS_ATTRIBUTES`. */
const OURS = ["state", "errors", "objects"];

/** Reads the attributes that a change sets, and the state that it asks for. It throws `MalformedTrigger`. */
export function readChange(body: unknown): { attributes: JsonObject; state: State | undefined } {
  return { state: parseBody(TriggerChange, body).state ?? undefined, attributes: withoutStatus(body, OURS) };
}

/** Writes the errors of a trigger that has this document, each as an Error.v2 (CI/T §4.1.6.1). */
export function showErrors(
  errors: TriggerError[],
  document: JsonObject,
  cdnId: string,
  failedObjects: (error: number) => unknown,
): JsonObject[] {
  const { specs, extensions = [] } = document as { specs: unknown[]; extensions?: unknown[] };
  return errors.map((error, index) => ({
    error: error.code,
    description: describeError(error),
    specs: error.spec === undefined ? specs : [specs[error.spec]],
    extensions: error.extension === undefined ? undefined : [extensions[error.extension]],
    objects: error.objects && failedObjects(index),
    "cdn-id": error.cdnId ?? cdnId,
  }));
}

/** The 2nd edition (draft-ietf-cdni-ci-triggers-rfc8007bis-19). */
export const v2 = {
  endpoint: "/cit/v2",
  requestType: "application/cdni; ptype=ci-trigger.v2",
  mediaType: "application/cdni; ptype=ci-trigger.v2",
  layout: { defined: { outer: Object.keys(Trigger.shape), inner: [] } },
  requestSchema: Trigger,
  shownSchema: ShownTrigger,

  read(body) {
    const trigger = parseBody(Trigger, body);
    return {
      document: withoutStatus(body, [...OURS, ...LISTS.filter((name) => trigger[name] === null)]),
      action: trigger.action,
      labels: labelList(trigger.labels),
      active: trigger.state === "active",
      ...readRequest({
        action: trigger.action,
        actionAt: "action",
        specs: trigger.specs.map((spec, index) => ({
          subject: spec["trigger-subject"],
          ...unwrap(spec, "spec", index),
        })),
        extensions: (trigger.extensions ?? []).map((one, index) => ({
          ...enforcementOf(one),
          ...unwrap(one, "extension", index),
        })),
        cdnPath: trigger["cdn-path"] ?? [],
      }),
    };
  },

  show({ document, status, cdnId, failedObjects }) {
    const errors = showErrors(status.errors, document, cdnId, failedObjects);
    return {
      // Node.js 20 is five times as slow to add to an object that begins with a spread.
      action: document.action,
      ...document,
      state: status.state,
      ...showStatus(status),
      errors: errors.length > 0 ? errors : undefined,
    };
  },
} satisfies Edition;
