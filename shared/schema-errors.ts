// Validates outside data with a zod schema, and puts its errors into plain words.

import { z } from "zod";

/** Writes a path into a document as people do, such as `specs[0].cit-spec-value`. */
export function fieldName(path: readonly PropertyKey[]): string {
  return path
    .map((step) => (typeof step === "number" ? `[${step}]` : `.${String(step)}`))
    .join("")
    .replace(/^\./, "");
}

const KINDS: Record<string, string> = {
  array: "an array",
  boolean: "true or false",
  int: "a whole number",
  number: "a number",
  object: "an object",
  record: "an object",
  string: "a string",
};

function kindOf(value: unknown): string {
  if (value === null) return "null";
  return typeof value === "boolean" ? String(value) : (KINDS[Array.isArray(value) ? "array" : typeof value] ?? "that");
}

function plainWords(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.input === undefined) return "is missing";
  if (issue.code === "invalid_type") {
    return `must be ${KINDS[issue.expected] ?? issue.expected}, not ${kindOf(issue.input)}`;
  }
  if (issue.code === "invalid_value") return `must be one of: ${issue.values.join(", ")}`;
  if (issue.code === "too_small" && issue.minimum === 1 && issue.origin !== "number") return "must not be empty";
  if (issue.code === "too_small" && issue.origin === "number") return `must be at least ${issue.minimum}`;
  if (issue.code === "too_big" && issue.origin === "number") return `must be at most ${issue.maximum}`;
  return undefined;
}

const ERRORS_SHOWN = 5;

/** The schemas that have been used, each with its compiled form once it has been used again. */
const used = new WeakMap<z.ZodType, z.ZodType | undefined>();

/** Compiling makes a schema several times as fast, but is not worth it for one use, as with a configuration. */
function fastFormOf<Schema extends z.ZodType>(schema: Schema): Schema {
  let compiled = used.get(schema);
  if (!compiled) {
    compiled = used.has(schema) ? z.compile(schema) : undefined;
    used.set(schema, compiled);
  }
  return (compiled as Schema | undefined) ?? schema;
}

/**
 * Parses outside data, or throws what `refuse` makes of the errors, each of which names its field. `at` is where the
 * data stands in its document.
 */
export function parseOr<Schema extends z.ZodType>(
  schema: Schema,
  data: unknown,
  refuse: (errors: string) => Error,
  at: readonly PropertyKey[] = [],
): z.output<Schema> {
  // Options make zod much slower, and are only needed for the wording, so only bad data is parsed with them.
  const plain = fastFormOf(schema).safeParse(data);
  const parsed = plain.success ? plain : schema.safeParse(data, { error: plainWords });
  if (parsed.success) return parsed.data;
  const { issues } = parsed.error;
  const errors = issues
    .slice(0, ERRORS_SHOWN)
    .map((issue) => [fieldName([...at, ...issue.path]), issue.message].filter(Boolean).join(": "));
  if (issues.length > ERRORS_SHOWN) errors.push(`and ${issues.length - ERRORS_SHOWN} more`);
  throw refuse(errors.join("; "));
}
