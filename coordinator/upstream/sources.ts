import { keyOf } from "../../shared/match/url.js";
import type { SourceClient } from "../../shared/source/client.js";
import { ListError } from "../lists/format.js";
import type { Tenant } from "../tenant.js";
import type { Tenants } from "../tenants.js";
import type { Ask } from "./request.js";

/** Asks for a tenant's content at the sources that its metadata gives, and for nobody else's. */
export function askSources(client: SourceClient, tenants: Tenants, tenant: Tenant): Ask {
  return (url, headers, signal) => {
    const fault = tenants.faultOfList(tenant, url);
    if (fault) throw new ListError(fault.cause, undefined, fault.code);
    const { host, path } = keyOf(url);
    const { sources = [], fault: unknown } = tenant.sites.get(host)?.resolve(path) ?? {};
    if (unknown?.missing) throw new ListError(unknown.cause, undefined, "emeta");
    return client.getFrom(url, sources, headers, signal);
  };
}
