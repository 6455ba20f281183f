// The parts of the output of `cit check` that are the same for every cache.
import { SCOPE_MARK } from "../../agent/caches/reach.js";
import { contentsOf } from "../../agent/index/contents.js";
import type { Totals } from "../../agent/index/totals.js";
import { messageOf } from "../../shared/errors.js";
import type { TenantHosts } from "../../shared/match/hosts.js";
import { counted, formatCount, print } from "../client/output.js";

/** What `cit check` knows before it looks at a cache, and where it gathers what it finds. */
export interface Check {
  /** If the coordinator could not be asked, this has a stand-in with the host of the URL. */
  tenants: TenantHosts[];
  areTenantsKnown: boolean;
  /** The URL with which to prove the set-up. */
  proof?: { url: string; host: string };
  /** The lines under "Problems" and "Warnings". Only the former make the command fail. */
  problems: string[];
  warnings: string[];
}

const MOST_SHOWN = 10;

export function printSection(heading: string, lines: string[]): void {
  print("");
  print(heading);
  for (const line of lines) print(`  ${line}`);
}

/** Joins the first few distinct names with commas, and says how many more there are. */
export function joinNames(all: string[]): string {
  const names = [...new Set(all)];
  const more = names.length > MOST_SHOWN ? `, and ${formatCount(names.length - MOST_SHOWN)} more` : "";
  return names.slice(0, MOST_SHOWN).join(", ") + more;
}

/** Prints how many of the stored objects each tenant can reach. If the tenants are unknown, it counts by host. */
export function printShares(
  totals: Totals,
  tenants: TenantHosts[] | undefined,
  tenantOf: (scope: string) => string | undefined,
): void {
  const hostOf = (scope: string) =>
    scope === SCOPE_MARK ? undefined : scope.split(SCOPE_MARK)[0] || "keys with no host";
  const contents = contentsOf(totals, tenants ? tenantOf : hostOf);
  const held = new Map(contents.tenants.map(({ name, objects }) => [name, objects]));
  const names = tenants?.map(({ name }) => name) ?? [...held.keys()].slice(0, MOST_SHOWN);
  const share = (objects: number) =>
    `${counted(objects, "object")} (${Number(((100 * objects) / Math.max(totals.objects, 1)).toFixed(1))}%)`;
  printSection(`Stored objects: ${formatCount(totals.objects)}`, [
    ...names.map((name) => `${tenants ? `tenant ${name} can reach` : `${name}:`} ${share(held.get(name) ?? 0)}`),
    `no tenant can reach ${share(contents.unreachable)}`,
  ]);
}

/** Prints each step of a proof, if a URL has been given. A failure becomes a problem. */
export async function printProof(
  { proof, problems }: Check,
  isTenantsHost: (host: string) => boolean,
  prove: (url: string) => AsyncIterable<string>,
): Promise<void> {
  if (!proof) return;
  const { url, host } = proof;
  if (!isTenantsHost(host)) {
    problems.push(`${host} is no tenant's host, so no trigger can reach ${url}. Add it to a tenant's hosts.`);
    return;
  }
  printSection(`Proof with ${url}`, []);
  try {
    for await (const step of prove(url)) print(`  ${step}`);
  } catch (error) {
    print("  failed");
    if (!problems.includes(messageOf(error))) problems.push(`${url}: ${messageOf(error)}`);
  }
}
