import { withoutPort } from "../../shared/match/url.js";

/** What one tenant asks for. */
export interface Claimant {
  name: string;
  /** The hosts that the operator has given it. With a HostIndex, it may have no others. */
  configured?: string[];
  /** The hosts of its HostIndex, if it has one. */
  indexed?: string[];
  /** Its HostIndex cannot be read whole, so it gives up nothing that it had. */
  incomplete: boolean;
}

export interface Grant {
  hosts: string[];
  /** `owner` is absent for a host that is outside the tenant's configured ones. */
  refused: { host: string; owner?: string }[];
}

/**
 * Who has which host. The configuration goes first, then whoever had a host before, then the order of the tenants.
 * nginx leaves the port out of its keys, so a host name has one owner, whatever the port.
 */
export function allot(claimants: readonly Claimant[], before: ReadonlyMap<string, string>): Map<string, Grant> {
  const wanted = claimants.map((claimant) => {
    const { name, configured, indexed, incomplete } = claimant;
    const kept = incomplete ? [...before].flatMap(([host, owner]) => (owner === name ? [host] : [])) : [];
    const allowed = configured && new Set(configured.map(withoutPort));
    const hosts = [...new Set([...(indexed ?? configured ?? []), ...kept])];
    return { name, hosts, may: (host: string) => allowed?.has(withoutPort(host)) ?? true };
  });

  const owners = new Map<string, string>();
  const give = (host: string, name: string) => owners.has(withoutPort(host)) || owners.set(withoutPort(host), name);
  for (const { name, configured = [] } of claimants) for (const host of configured) give(host, name);
  for (const hadIt of [true, false]) {
    for (const { name, hosts, may } of wanted)
      for (const host of hosts) if (may(host) && (!hadIt || before.get(host) === name)) give(host, name);
  }

  return new Map(
    wanted.map(({ name, hosts }) => {
      const all = hosts.map((host) => ({ host, owner: owners.get(withoutPort(host)) }));
      const granted = all.filter(({ owner }) => owner === name).map(({ host }) => host);
      return [name, { hosts: granted, refused: all.filter(({ owner }) => owner !== name) }];
    }),
  );
}
