import { formatUrl, keyOf, type WebUrl } from "../shared/match/url.js";
import type { TriggerError } from "../shared/trigger/error.js";
import type { CoordinatorConfig } from "./config.js";
import { Credentials } from "./credentials.js";

export interface Tenant {
  name: string;
  hosts: string[];
  origin?: string;
}

export type Fault = Pick<TriggerError, "code" | "cause">;

/** Who may send triggers, and whose each host is. */
export class Tenants {
  readonly all: Tenant[];
  readonly credentials: Credentials<Tenant>;
  readonly #owners: Map<string, Tenant>;

  constructor(configured: CoordinatorConfig["tenants"]) {
    const entries = configured.map(({ token, name, hosts, origin }): [string, Tenant] => [
      token,
      { name, hosts: [...new Set(hosts)], origin },
    ]);
    this.all = entries.map(([, tenant]) => tenant);
    this.credentials = new Credentials(entries);
    this.#owners = new Map(this.all.flatMap((tenant) => tenant.hosts.map((host) => [host, tenant])));
  }

  named(name: string): Tenant | undefined {
    return this.all.find((tenant) => tenant.name === name);
  }

  /** Why a tenant may not touch a host; undefined if it may. */
  faultOf(tenant: Tenant, host: string): Fault | undefined {
    const owner = this.#owners.get(host);
    if (owner === tenant) return undefined;
    return owner
      ? { code: "eperm", cause: `the host ${host} belongs to another uCDN` }
      : { code: "emeta", cause: `the host ${host} is not one of this uCDN's hosts` };
  }

  /** Why a tenant's list may not be read from a URL. It may also stand on the tenant's origin, under that name. */
  faultOfList(tenant: Tenant, url: WebUrl): Fault | undefined {
    if (tenant.origin && formatUrl(url).startsWith(`${tenant.origin}/`)) return undefined;
    return this.faultOf(tenant, keyOf(url).host);
  }
}
