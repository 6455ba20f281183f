import { z } from "zod";
import { describeError, ERROR_CODES } from "../trigger/error.js";
import { LIST_TYPES, STATES, type State } from "../trigger/trigger.js";
import { Label } from "./content-object.js";
import { type Dialect, type JsonObject, PROGRESS, parseBody, showProgress, withoutStatus } from "./dialect.js";
import { ENFORCEMENT, enforcementOf } from "./extensions.js";
import { readRequest } from "./request.js";

type Kind = "spec" | "extension";

/** An attribute of a wrapper has the draft's name, or the one that Open Caching gives it. */
function names(kind: Kind, part: "type" | "value") {
  return [`cit-${kind}-${part}`, `generic-trigger-${kind}-${part}`] as const;
}

/** A number too large to hold is stored as null, and must be read alike before and after. */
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

function unwrap(written: JsonObject, kind: Kind, place: number) {
  const [type = "", value = ""] = [nameUsed(written, kind, "type"), nameUsed(written, kind, "value")];
  return { type: String(written[type]), value: written[value], at: [`${kind}s`, place, value] };
}

const Spec = wrapper("spec", { "trigger-subject": z.string() });
const Extension = wrapper("extension", ENFORCEMENT);

const Trigger = z.looseObject({
  action: z.string(),
  specs: z.array(Spec).min(1),
  extensions: z.array(Extension).nullish(),
  labels: z.array(Label).nullish(),
  "cdn-path": z.array(z.string()).nullish(),
  state: z.enum(["pending", "active"]).nullish(),
});

/** The body of a POST to a trigger (§3.2). */
export const TriggerChange = Trigger.extend({ state: z.enum(STATES).nullish() }).partial();

const ShownObjects = z.array(
  z.object({
    href: z.string(),
    type: z.enum(LIST_TYPES).optional(),
    size: z.int().optional(),
    labels: z.array(Label).optional(),
  }),
);

const ShownTrigger = Trigger.extend({
  ...PROGRESS,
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

/** For these, null means none. */
const LISTS = ["extensions", "labels", "cdn-path"];
const OURS = ["state", "errors", "objects"];

/** The attributes that a change sets, and the state that it asks for. Throws `MalformedTrigger`. */
export function readChange(body: unknown): { attributes: JsonObject; state: State | undefined } {
  return { state: parseBody(TriggerChange, body).state ?? undefined, attributes: withoutStatus(body, OURS) };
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
      labels: [...new Set(trigger.labels)],
      active: trigger.state === "active",
      ...readRequest({
        action: trigger.action,
        actionAt: "action",
        specs: trigger.specs.map((spec, place) => ({
          subject: spec["trigger-subject"],
          ...unwrap(spec, "spec", place),
        })),
        extensions: (trigger.extensions ?? []).map((one, place) => ({
          ...enforcementOf(one),
          ...unwrap(one, "extension", place),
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
      "cdn-id": error.cdnId ?? cdnId,
    }));
    return {
      ...document,
      state: status.state,
      ...showProgress(status),
      errors: errors.length > 0 ? errors : undefined,
    };
  },
} satisfies Dialect;
