import { isDeepStrictEqual } from "node:util";
import { invalidateHosts } from "../scheduler/unasked.js";
import type { Store } from "../store/store.js";
import type { Tables } from "../store/tables.js";
import { allot, type Claimant } from "./ownership.js";

async function weigh(tables: Tables, claimants: readonly Claimant[]) {
  const before = await tables.metadata.claims();
  const grants = allot(claimants, before);
  const owners = new Map([...grants].flatMap(([name, { hosts }]) => hosts.map((host) => [host, name] as const)));
  return { before, grants, owners };
}

/** Decides who has which host, and stores that. The hosts that a tenant loses are invalidated. */
export async function settleClaims(store: Store, claimants: readonly Claimant[]) {
  const seen = await weigh(store.read, claimants);
  if (isDeepStrictEqual(seen.owners, seen.before)) return seen;
  return store.write(async (tx) => {
    const weighed = await weigh(tx, claimants);
    const { before, owners } = weighed;
    const lost = [...before].flatMap(([host, owner]) => (owners.get(host) === owner ? [] : host));
    await tx.metadata.replaceClaims(owners);
    if (lost.length > 0) await invalidateHosts(tx, lost);
    return weighed;
  });
}
