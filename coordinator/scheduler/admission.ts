import { quote } from "../../shared/errors.js";
import { ExpressionError } from "../../shared/match/expression.js";
import { parsePattern } from "../../shared/match/pattern.js";
import { compile, type Search } from "../../shared/match/selector.js";
import { formatUrl, keyOf } from "../../shared/match/url.js";
import type { TriggerError } from "../../shared/trigger/error.js";
import type { ContentObject, TriggerRequest } from "../../shared/trigger/trigger.js";
import { isManifest } from "../lists/formats.js";
import type { Fault, Tenant, Tenants } from "../tenants.js";

const LONGEST_SEARCH = 16_384;

function faultsOfSearch(search: Search, tenant: Tenant, tenants: Tenants): Fault[] {
  const about = (cause: string) => `${search.kind} ${quote(search.text)}: ${cause}`;
  try {
    if (search.text.length > LONGEST_SEARCH)
      throw new ExpressionError(`it is longer than ${LONGEST_SEARCH} characters`, "too-large");
    compile(search, tenant.hosts);
  } catch (error) {
    if (!(error instanceof ExpressionError)) throw error;
    return [{ code: error.fault === "too-large" ? "ereject" : "espec", cause: about(error.message) }];
  }
  const host = search.kind === "pattern" ? parsePattern(search.text).host : undefined;
  const fault = host && tenants.faultOf(tenant, host);
  return fault ? [{ code: fault.code, cause: about(fault.cause) }] : [];
}

/** One fault for each code: it describes the first object, and has the places of them all. */
function faultsOfObjects(objects: ContentObject[], tenant: Tenant, tenants: Tenants): Fault[] {
  const faults = new Map<string, Fault & { items: number[] }>();
  for (const [place, { url, type }] of objects.entries()) {
    const fault =
      type && !isManifest(type) ? tenants.faultOfList(tenant, url) : tenants.faultOf(tenant, keyOf(url).host);
    if (!fault) continue;
    const alike = faults.get(fault.code) ?? { ...fault, cause: `${quote(formatUrl(url))}: ${fault.cause}`, items: [] };
    alike.items.push(place);
    faults.set(fault.code, alike);
  }
  return [...faults.values()];
}

/** Every reason why a well-formed trigger must fail before anything runs. */
export function objections(request: TriggerRequest, tenant: Tenant, tenants: Tenants, cdnId: string): TriggerError[] {
  if (request.cdnPath.includes(cdnId)) {
    return [{ code: "ereject", cause: `cdn-path: the trigger has been through ${cdnId} before, so it is in a loop` }];
  }
  return request.specs.flatMap((one, spec) => {
    const faults =
      one.kind === "search"
        ? faultsOfSearch(one.search, tenant, tenants)
        : faultsOfObjects(one.objects, tenant, tenants);
    return faults.map((fault) => ({ ...fault, cause: `${one.field}: ${fault.cause}`, spec }));
  });
}
