import type { TenantDelivery } from "../shared/link/messages.js";
import type { Rules } from "../shared/metadata/rules.js";
import { Site, shorthandRules } from "../shared/metadata/site.js";
import type { Grant } from "./metadata/ownership.js";
import type { Tree } from "./metadata/tree.js";

/** A uCDN with its hosts and their metadata, at one moment. It never changes; another takes its place. */
export interface Tenant extends Grant {
  name: string;
  origin?: string;
  sites: Map<string, Site>;
  /** The base URLs of all its sources. */
  sources: string[];
  /** Why it may have more hosts than are known. */
  incomplete?: string;
  /** What the nodes are told of it. */
  delivery: TenantDelivery;
}

/** `tree` is absent for a tenant that has no HostIndex. */
export function tenantOf(
  { name, origin }: Pick<Tenant, "name" | "origin">,
  grant: Grant,
  tree: Tree | undefined,
): Tenant {
  const { hosts } = grant;
  const unknown: Rules = { properties: {}, paths: [], fault: { cause: tree?.incomplete ?? "", missing: true } };
  const rulesOf = (host: string) => (tree ? (tree.hosts.get(host) ?? unknown) : shorthandRules(origin));
  const sites = new Map(hosts.map((host) => [host, new Site(rulesOf(host))]));
  const sources = [...new Set([...(origin ? [origin] : []), ...[...sites.values()].flatMap((site) => site.sources())])];
  const delivery = { name, hosts, origin, rules: tree && hosts.map(rulesOf) };
  return { ...grant, name, origin, sites, sources, incomplete: tree?.incomplete, delivery };
}
