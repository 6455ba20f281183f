import { z } from "zod";
import { quote } from "../errors.js";
import { fieldName, parseOr } from "../schema-faults.js";
import { Refusal } from "../trigger/error.js";
import { ACTIONS, type Action, type Spec } from "../trigger/trigger.js";
import { AbsoluteUrl, keyword, WrittenObject } from "./content-object.js";

/** A spec out of its wrapper (CI/T §4.1.2.1). `at` is where its value stands in the body. */
export interface GenericSpec {
  subject: string;
  type: string;
  value: unknown;
  at: PropertyKey[];
}

const REMOVALS = ["invalidate", "purge"] as const;

const searchFlags = { "case-sensitive": z.boolean().nullish(), "match-query-string": z.boolean().nullish() };

function search(kind: "pattern" | "regex", text: string, flags: z.infer<z.ZodObject<typeof searchFlags>>): Spec {
  const caseSensitive = flags["case-sensitive"] ?? false;
  return { kind: "search", search: { kind, text, caseSensitive, withQuery: flags["match-query-string"] ?? false } };
}

/** The spec types, with the actions that each can be used for (§4.1.2.3). */
export const SPEC_TYPES = new Map<string, { actions: readonly Action[]; schema: z.ZodType<Spec> }>(
  Object.entries({
    urls: {
      actions: ACTIONS,
      schema: z
        .object({ urls: z.array(AbsoluteUrl) })
        .transform(({ urls }): Spec => ({ kind: "objects", objects: urls.map((url) => ({ url })) })),
    },
    "uri-pattern-match": {
      actions: REMOVALS,
      schema: z
        .object({ pattern: z.string(), ...searchFlags })
        .transform((value) => search("pattern", value.pattern, value)),
    },
    "uri-regex-match": {
      actions: REMOVALS,
      schema: z.object({ regex: z.string(), ...searchFlags }).transform((value) => search("regex", value.regex, value)),
    },
    "content-objectlist": {
      actions: ACTIONS,
      schema: z
        .object({ objects: z.array(WrittenObject) })
        .transform(({ objects }): Spec => ({ kind: "objects", objects })),
    },
  }),
);

export const SUBJECTS = ["content"];
export const URL_TYPES = ["published"];

const UrlType = z.object({ "url-type": keyword.pipe(z.enum(["", "published", "private"])).nullish() });

/** Throws `Refusal`. */
export function readSpec({ subject, type, value, at }: GenericSpec, action: Action): Spec {
  const where = fieldName(at.length > 2 ? at.slice(0, 2) : at);
  if (!SUBJECTS.includes(subject.trim().toLowerCase())) {
    throw new Refusal(
      "esubject",
      `${where}: trigger-subject ${quote(subject)} is not supported; use ${SUBJECTS.join(" or ")}`,
    );
  }
  const known = SPEC_TYPES.get(type.trim().toLowerCase());
  if (!known) {
    const types = [...SPEC_TYPES.keys()].join(", ");
    throw new Refusal("espec", `${where}: cit-spec-type ${quote(type)} is not supported; use one of ${types}`);
  }
  if (!known.actions.includes(action)) {
    throw new Refusal("espec", `${where}: cit-spec-type ${quote(type)} cannot be used for the action "${action}"`);
  }
  const refuse = (faults: string) => new Refusal("espec", faults);
  const urlType = parseOr(UrlType, value, refuse, at)["url-type"] || "published";
  if (!URL_TYPES.includes(urlType)) {
    throw new Refusal("eunsupported", `${fieldName([...at, "url-type"])}: ${urlType} URLs are not supported`);
  }
  return parseOr(known.schema, value, refuse, at);
}
