import { z } from "zod";
import { keyword } from "../dialects/content-object.js";
import { WrittenLocationPolicy } from "../dialects/location-policy.js";
import { messageOf, quote } from "../errors.js";
import { parsePathPattern } from "../match/pattern.js";
import { normaliseEscapes, normaliseHost } from "../match/url.js";
import { FOOTPRINTS } from "../policy/location.js";
import type { Properties } from "./rules.js";

/** What a value comes to: properties, or the reason why we cannot do what it asks. */
export type Reading = Properties | { unsupported: string };

export const PathPattern = z
  .string()
  .max(4096, "must be at most 4096 characters long")
  .transform((text, context) => {
    try {
      const pattern = parsePathPattern(text);
      if (/^[/∗]/.test(pattern)) return pattern;
      throw new Error('it must match the whole path, so it must start with "/" or "*"');
    } catch (error) {
      context.addIssue({ code: "custom", message: `${quote(text)}: ${messageOf(error)}` });
      return z.NEVER;
    }
  });

/** §4.3.3 */
export const Endpoint = z
  .string()
  .trim()
  .refine(
    (text) => !/[*@]/.test(text) && normaliseHost(text),
    "must be a host name or an address, with or without a port",
  );

const action = keyword.pipe(z.enum(["allow", "deny"])).default("deny");
const Auth = z.object({ "auth-type": z.string() });
/** The example in §6.10 writes its times as strings (erratum 7657). */
const time = z
  .union([z.number(), z.string().regex(/^\d+$/).transform(Number)], "must be in seconds since the epoch")
  .transform((seconds) => seconds * 1000)
  // JSON has no infinity, so the agents could not be told of it.
  .refine(Number.isFinite, "must be in seconds since the epoch");

const SCHEMES = new Map([
  ["http/1.1", "http"],
  ["https/1.1", "https"],
]);

/** The same example writes `endpoint` (erratum 5150). */
const Source = z.preprocess(
  (source: object) => (Object(source).endpoint ? { endpoints: Object(source).endpoint, ...source } : source),
  z.object({ endpoints: z.array(Endpoint).min(1), protocol: keyword, "acquisition-auth": Auth.nullish() }),
);

const SourceMetadata = z.object({ sources: z.array(Source).nullish() }).transform(({ sources }): Reading => {
  const usable = (sources ?? []).filter((source) => SCHEMES.has(source.protocol) && !source["acquisition-auth"]);
  if (sources?.length && usable.length === 0)
    return { unsupported: "each source needs acquisition-auth, or a protocol other than http/1.1 and https/1.1" };
  return {
    sources: usable.map(({ endpoints, protocol }) => endpoints.map((one) => `${SCHEMES.get(protocol)}://${one}`)),
  };
});

function unknownFootprint(value: unknown): string | undefined {
  if (typeof value !== "object" || value === null) return undefined;
  const type = keyword.safeParse(Object(value)["footprint-type"]).data;
  if (type && type !== "footprintunion" && !Object.hasOwn(FOOTPRINTS, type)) return type;
  return Object.values(value).map(unknownFootprint).find(Boolean);
}

function locationAcl(value: unknown): z.ZodType<Reading> {
  const unknown = unknownFootprint(value);
  if (unknown)
    return z.unknown().transform(() => ({ unsupported: `the footprint type ${quote(unknown)} is not known` }));
  return (Object(value).locations ?? undefined) === undefined
    ? z.object({}).transform(() => ({ locations: null }))
    : WrittenLocationPolicy.transform((locations) => ({ locations }));
}

const TimeWindowAcl = z
  .object({ times: z.array(z.object({ action, windows: z.array(z.object({ start: time, end: time })) })).nullish() })
  .transform(({ times = null }) => ({ times }));

const ProtocolAcl = z
  .object({ "protocol-acl": z.array(z.object({ action, protocols: z.array(keyword) })).nullish() })
  .transform((acl) => ({ protocols: acl["protocol-acl"] ?? null }));

/** RFC 8006 defines no method, and we know none. */
const unknownMethod = (auth: z.infer<typeof Auth>) => ({
  unsupported: `the method ${quote(auth["auth-type"])} is not known`,
});

const DeliveryAuthorization = z
  .object({ "delivery-auth-methods": z.array(Auth).nullish() })
  .transform(({ "delivery-auth-methods": methods }) => (methods?.[0] ? unknownMethod(methods[0]) : {}));

const Cache = z
  .object({ "exclude-path-pattern": PathPattern.nullish(), "include-query-strings": z.array(z.string()).nullish() })
  .transform(({ "exclude-path-pattern": excludePath, "include-query-strings": names }) => {
    const includeQuery = names ? [...new Set(names.map(normaliseEscapes))] : undefined;
    return { cache: excludePath || includeQuery ? { excludePath: excludePath ?? undefined, includeQuery } : null };
  });

const Grouping = z.object({ ccid: z.string().nullish() }).transform(({ ccid = null }) => ({ ccid }));

interface GenericType {
  /** Types with the same slot override each other. */
  slot?: string;
  schemaFor(value: unknown): z.ZodType<Reading>;
}

/** RFC 8006 §4.2, by payload type in lower case. */
export const GENERIC_TYPES = new Map<string, GenericType>([
  ["mi.sourcemetadata", { schemaFor: () => SourceMetadata }],
  ["mi.sourcemetadataextended", { schemaFor: () => SourceMetadata, slot: "mi.sourcemetadata" }],
  ["mi.locationacl", { schemaFor: locationAcl }],
  ["mi.timewindowacl", { schemaFor: () => TimeWindowAcl }],
  ["mi.protocolacl", { schemaFor: () => ProtocolAcl }],
  ["mi.deliveryauthorization", { schemaFor: () => DeliveryAuthorization }],
  ["mi.auth", { schemaFor: () => Auth.transform(unknownMethod) }],
  ["mi.cache", { schemaFor: () => Cache }],
  ["mi.grouping", { schemaFor: () => Grouping }],
]);

/** The properties of those values that hold objects, for which a link may stand, each with that object's type. */
export const NESTED_TYPES = new Map([
  ["sources", "MI.Source"],
  ["acquisition-auth", "MI.Auth"],
  ["delivery-auth-methods", "MI.Auth"],
  ["locations", "MI.LocationRule"],
  ["footprints", "MI.Footprint"],
  ["footprint-value", "MI.Footprint"],
  ["times", "MI.TimeWindowRule"],
  ["windows", "MI.TimeWindow"],
  ["protocol-acl", "MI.ProtocolRule"],
]);
