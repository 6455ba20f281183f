import type { Amount, Totals } from "./totals.js";

/** How the objects in a cache are divided among the tenants. */
export interface Contents {
  /** The tenants that have any objects, starting with the one that has the most bytes. */
  tenants: (Amount & { name: string })[];
  /** The number of objects that no tenant's trigger can reach. */
  unreachable: number;
}

export function contentsOf({ byScope }: Totals, tenantOf: (scope: string) => string | undefined): Contents {
  const tenants = new Map<string, Contents["tenants"][number]>();
  let unreachable = 0;
  for (const [scope, { objects, bytes }] of byScope) {
    const name = tenantOf(scope);
    if (name === undefined) {
      unreachable += objects;
      continue;
    }
    const sum = tenants.get(name) ?? { objects: 0, bytes: 0 };
    tenants.set(name, { name, objects: sum.objects + objects, bytes: sum.bytes + bytes });
  }
  return { tenants: [...tenants.values()].sort((a, b) => b.bytes - a.bytes), unreachable };
}
