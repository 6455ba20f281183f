import { quote } from "../../shared/errors.js";
import { ExpressionError, sizeOf } from "../../shared/match/expression.js";
import { parsePattern } from "../../shared/match/pattern.js";
import { parseRegex } from "../../shared/match/regex.js";
import { compile, type Search } from "../../shared/match/selector.js";
import { formatUrl, keyOf } from "../../shared/match/url.js";
import type { MetadataFault } from "../../shared/metadata/rules.js";
import type { TriggerError } from "../../shared/trigger/error.js";
import type { ContentObject, Spec, TriggerRequest, UrlSpec } from "../../shared/trigger/trigger.js";
import { type Limits, overLimit } from "../limits.js";
import { isManifest } from "../lists/formats.js";
import type { Tenant } from "../tenant.js";
import type { Fault, Tenants } from "../tenants.js";

type HostCheck = (host: string) => Fault | undefined;

function faultsOfSearch(search: Search, hosts: string[], faultOf: HostCheck, faultOfAll: Fault | undefined): Fault[] {
  const about = (cause: string) => `${search.kind} ${quote(search.text)}: ${cause}`;
  try {
    compile(search, hosts);
  } catch (error) {
    if (!(error instanceof ExpressionError)) throw error;
    return [{ code: error.fault === "too-large" ? "ereject" : "espec", cause: about(error.message) }];
  }
  const host = search.kind === "pattern" ? parsePattern(search.text).host : undefined;
  const fault = host ? faultOf(host) : faultOfAll;
  return fault ? [{ code: fault.code, cause: about(fault.cause) }] : [];
}

/** One fault for each code: it describes the first object, and has the places of them all. */
function faultsOfObjects(objects: ContentObject[], faultOf: (object: ContentObject) => Fault | undefined): Fault[] {
  const faults = new Map<string, Fault & { items: number[] }>();
  for (const [place, object] of objects.entries()) {
    const fault = faultOf(object);
    if (!fault) continue;
    const alike = faults.get(fault.code) ?? {
      ...fault,
      cause: `${quote(formatUrl(object.url))}: ${fault.cause}`,
      items: [],
    };
    alike.items.push(place);
    faults.set(fault.code, alike);
  }
  return [...faults.values()];
}

const unreadable = (cause: string | undefined): Fault | undefined => (cause ? { code: "emeta", cause } : undefined);

function faultsOfContent(spec: Spec, request: TriggerRequest, tenant: Tenant, tenants: Tenants): Fault[] {
  const missing = (fault: MetadataFault | undefined) => (fault?.missing ? fault.cause : undefined);
  // Any path of a host may have a given CCID or cache key.
  const missingAnywhere = () => [...tenant.sites.values()].map((site) => missing(site.fault)).find(Boolean);
  const faultOfKey = (host: string) =>
    request.private ? unreadable(missing(tenant.sites.get(host)?.fault)) : undefined;
  if (spec.kind === "objects") {
    return faultsOfObjects(spec.objects, ({ url, type }) =>
      type && !isManifest(type)
        ? tenants.faultOfList(tenant, url)
        : (tenants.faultOfObject(tenant, keyOf(url), request.action) ?? faultOfKey(keyOf(url).host)),
    );
  }
  if (spec.kind === "search") {
    const faultOf = (host: string) =>
      tenants.faultOf(tenant, host) ?? unreadable(missing(tenant.sites.get(host)?.rules.fault)) ?? faultOfKey(host);
    return faultsOfSearch(
      spec.search,
      tenant.hosts,
      faultOf,
      unreadable(tenant.incomplete ?? (request.private ? missingAnywhere() : undefined)),
    );
  }
  const fault = unreadable(tenant.incomplete ?? missingAnywhere());
  return fault ? [fault] : [];
}

function faultsOfMetadata(spec: UrlSpec, tenant: Tenant, tenants: Tenants): Fault[] {
  const faultOf = (host: string) => tenants.faultOfMetadata(tenant, host);
  if (spec.kind === "search") return faultsOfSearch(spec.search, [], faultOf, undefined);
  return faultsOfObjects(spec.objects, ({ url, type }) =>
    !type || tenants.faultOfList(tenant, url) ? faultOf(keyOf(url).host) : undefined,
  );
}

export function hasMetadata({ specs }: TriggerRequest): boolean {
  return specs.some(({ kind }) => kind === "metadata");
}

/** Why the specs that name content cannot run with the tenant's metadata as it is. */
export function contentObjections(request: TriggerRequest, tenant: Tenant, tenants: Tenants): TriggerError[] {
  return bySpec(request, (spec) => (spec.kind === "metadata" ? [] : faultsOfContent(spec, request, tenant, tenants)));
}

function bySpec({ specs }: TriggerRequest, faultsOf: (spec: Spec) => Fault[]): TriggerError[] {
  return specs.flatMap((one, spec) =>
    faultsOf(one).map((fault) => ({ ...fault, cause: `${one.field}: ${fault.cause}`, spec })),
  );
}

/** A pattern's wildcards are small programs, so each of its characters is taken for this many instructions. */
const PATTERN_COST = 2;

function costOf({ kind, text, caseSensitive }: Search): number {
  try {
    return kind === "pattern"
      ? text.length * PATTERN_COST
      : Math.max(text.length, sizeOf(parseRegex(text, caseSensitive)));
  } catch (error) {
    if (!(error instanceof ExpressionError)) throw error;
    return text.length;
  }
}

/** The first limit that the specs are over. It is found before any of them is compiled. */
function excess({ specs }: TriggerRequest, limits: Limits): TriggerError | undefined {
  let cost = 0;
  for (const [place, one] of specs.entries()) {
    const spec = one.kind === "metadata" ? one.of : one;
    const over = (what: string, key: keyof Limits): TriggerError => ({
      code: "ereject",
      cause: `${one.field}: ${overLimit(what, limits, key)}`,
      spec: place,
    });
    const long =
      spec.kind === "objects" && spec.objects.find(({ url }) => formatUrl(url).length > limits["max-url-length"]);
    if (long) return over(`${quote(formatUrl(long.url))} is longer`, "max-url-length");
    if (spec.kind !== "search") continue;
    if (spec.search.text.length > limits["max-regex-length"])
      return over(`the ${spec.search.kind} is longer`, "max-regex-length");
    cost += costOf(spec.search);
    if (cost > limits["max-search-size"])
      return over("the patterns and regexes up to here are larger", "max-search-size");
  }
  return undefined;
}

/** Every reason why a well-formed trigger must fail before anything runs. */
export function objections(request: TriggerRequest, tenant: Tenant, tenants: Tenants, cdnId: string): TriggerError[] {
  if (request.cdnPath.includes(cdnId)) {
    return [{ code: "ereject", cause: `cdn-path: the trigger has been through ${cdnId} before, so it is in a loop` }];
  }
  const tooLarge = excess(request, tenants.config.limits);
  if (tooLarge) return [tooLarge];
  const ofContent = contentObjections(request, tenant, tenants);
  if (!hasMetadata(request)) return ofContent;
  const ofMetadata = bySpec(request, (spec) =>
    spec.kind === "metadata" ? faultsOfMetadata(spec.of, tenant, tenants) : [],
  );
  // The trigger may bring the very metadata that its content lacks, so that is asked again afterwards.
  return [...ofMetadata, ...ofContent.filter(({ code }) => code !== "emeta" || ofMetadata.length > 0)];
}
