import { z } from "zod";
import { quote } from "../errors.js";
import { overlap } from "../policy/time.js";
import { fieldName, parseOr } from "../schema-faults.js";
import { DRY_RUN } from "../trigger/dry-run.js";
import { Refusal } from "../trigger/error.js";
import type { TriggerRequest } from "../trigger/trigger.js";
import { WrittenLocationPolicy } from "./location-policy.js";
import { WrittenTimePolicy } from "./time-policy.js";

/** An extension out of its wrapper (CI/T §4.1.3.2). `at` is where its value stands in the body. */
export interface GenericExtension {
  type: string;
  value: unknown;
  mandatory: boolean;
  incomprehensible: boolean;
  at: PropertyKey[];
}

/** The attributes that the wrapper has in every edition. */
export const ENFORCEMENT = {
  "mandatory-to-enforce": z.boolean().nullish(),
  "safe-to-redistribute": z.boolean().nullish(),
  incomprehensible: z.boolean().nullish(),
};

export function enforcementOf(wrapper: z.infer<z.ZodObject<typeof ENFORCEMENT>>) {
  return { mandatory: wrapper["mandatory-to-enforce"] ?? true, incomprehensible: wrapper.incomprehensible ?? false };
}

interface ExtensionType {
  schema: z.ZodType;
  /** Its name in the extensions draft, if it has one. */
  payloadType?: string;
  apply(extension: GenericExtension, request: TriggerRequest, place: number): void;
}

function extensionType<T>(
  schema: z.ZodType<T>,
  apply: (value: T, request: TriggerRequest, place: number) => void,
): ExtensionType {
  const refuse = (faults: string) => new Refusal("eextension", faults);
  return {
    schema,
    apply: ({ value, at }, request, place) => apply(parseOr(schema, value, refuse, at), request, place),
  };
}

/** CI/T §4.1.3.3.3 */
const WrittenExecutionPolicy = z.object({
  priority: z.int().min(-100).max(100).nullish(),
  prerequisites: z.array(z.string()).max(1000).nullish(),
});

/** Where a trigger has several of one type, all of them must be met. */
export const EXTENSION_TYPES = new Map<string, ExtensionType>(
  Object.entries({
    "location-policy": {
      payloadType: "CIT.LocationPolicy",
      ...extensionType(WrittenLocationPolicy, (policy, request) => request.locations.push(policy)),
    },
    "time-policy": {
      payloadType: "CIT.TimePolicy",
      ...extensionType(WrittenTimePolicy, ({ window, local }, request, extension) => {
        const before = request.time;
        request.time = {
          window: overlap(before?.window, window),
          local: local ? overlap(before?.local, local) : before?.local,
          extension,
        };
      }),
    },
    "execution-policy": extensionType(WrittenExecutionPolicy, ({ priority, prerequisites }, request, extension) => {
      const before = request.execution;
      const all = [...(before?.prerequisites ?? []), ...(prerequisites ?? [])];
      request.execution = { priority: priority ?? before?.priority ?? 0, prerequisites: all, extension };
    }),
    [DRY_RUN]: extensionType(z.object({}), (_, request) => {
      request.dryRun = true;
    }),
  }),
);

/** By its name in either edition that has extensions. */
export function extensionNamed(type: string): (ExtensionType & { name: string }) | undefined {
  const wanted = type.trim().toLowerCase();
  const [name, known] =
    [...EXTENSION_TYPES].find(([name, { payloadType }]) => name === wanted || payloadType?.toLowerCase() === wanted) ??
    [];
  return name && known ? { name, ...known } : undefined;
}

/** A mandatory extension that is not at fault itself, so that another CDN may be able to enforce it. */
export class Unenforceable extends Refusal {}

/** The dCDN's table in §4.1.3.1. Throws `Refusal`. */
export function applyExtension(extension: GenericExtension, request: TriggerRequest, place: number): void {
  const { type, mandatory, incomprehensible, at } = extension;
  const known = extensionNamed(type);
  if (known && !incomprehensible) {
    known.apply(extension, request, place);
  } else if (mandatory) {
    const fault = incomprehensible ? "is marked incomprehensible" : "is not supported";
    throw new Unenforceable(
      "eextension",
      `${fieldName(at.slice(0, -1))}: ${quote(type)} is mandatory-to-enforce, and ${fault}`,
    );
  }
}
