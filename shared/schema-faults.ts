import type { z } from "zod";

/** A path into a document as people write it: `specs[0].cit-spec-value`. */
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

const FAULTS_SHOWN = 5;

/** Parses outside data, or throws what `refuse` makes of the faults, each of which names its field. */
export function parseOr<Schema extends z.ZodType>(
  schema: Schema,
  data: unknown,
  refuse: (faults: string) => Error,
  at: readonly PropertyKey[] = [],
): z.output<Schema> {
  // Options make zod much slower, and are only needed for the wording.
  const plain = schema.safeParse(data);
  const parsed = plain.success ? plain : schema.safeParse(data, { error: plainWords });
  if (parsed.success) return parsed.data;
  const { issues } = parsed.error;
  const faults = issues
    .slice(0, FAULTS_SHOWN)
    .map((issue) => [fieldName([...at, ...issue.path]), issue.message].filter(Boolean).join(": "));
  if (issues.length > FAULTS_SHOWN) faults.push(`and ${issues.length - FAULTS_SHOWN} more`);
  throw refuse(faults.join("; "));
}
