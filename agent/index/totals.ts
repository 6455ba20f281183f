export interface Amount {
  objects: number;
  bytes: number;
}

export interface Totals extends Amount {
  /** The amount in each scope that has objects. */
  byScope: Map<string, Amount>;
}

/** What a scope holds after a change. A cache may have thousands of scopes, so only those that change are told of. */
export type AmountOfScope = [scope: string, objects: number, bytes: number];

export function setAmount(totals: Totals, scope: string, amount: Amount): void {
  const before = totals.byScope.get(scope);
  totals.objects += amount.objects - (before?.objects ?? 0);
  totals.bytes += amount.bytes - (before?.bytes ?? 0);
  if (amount.objects > 0) totals.byScope.set(scope, amount);
  else totals.byScope.delete(scope);
}
