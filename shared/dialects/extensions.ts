import type { z } from "zod";
import { quote } from "../errors.js";
import { fieldName, parseOr } from "../schema-faults.js";
import { Refusal } from "../trigger/error.js";
import type { TriggerRequest } from "../trigger/trigger.js";
import { WrittenLocationPolicy } from "./location-policy.js";

/** An extension out of its wrapper (CI/T §4.1.3.2). `at` is where its value stands in the body. */
export interface GenericExtension {
  type: string;
  value: unknown;
  mandatory: boolean;
  incomprehensible: boolean;
  at: PropertyKey[];
}

type Apply = (extension: GenericExtension, request: TriggerRequest) => void;

function applying<T>(schema: z.ZodType<T>, apply: (value: T, request: TriggerRequest) => void): Apply {
  return ({ value, at }, request) => {
    apply(
      parseOr(schema, value, (faults) => new Refusal("eextension", faults), at),
      request,
    );
  };
}

export const EXTENSION_TYPES = new Map<string, Apply>([
  ["location-policy", applying(WrittenLocationPolicy, (policy, request) => request.locations.push(policy))],
]);

/** The dCDN's table in §4.1.3.1. Throws `Refusal`. */
export function applyExtension(extension: GenericExtension, request: TriggerRequest): void {
  const { type, mandatory, incomprehensible, at } = extension;
  const apply = EXTENSION_TYPES.get(type.trim().toLowerCase());
  if (apply && !incomprehensible) {
    apply(extension, request);
  } else if (mandatory) {
    const fault = incomprehensible ? "is marked incomprehensible" : "is not supported";
    throw new Refusal(
      "eextension",
      `${fieldName(at.slice(0, -1))}: ${quote(type)} is mandatory-to-enforce, and ${fault}`,
    );
  }
}
