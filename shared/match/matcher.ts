import { cacheKeyFilter, type Filter, groupFilter, type Matcher, searchFilters } from "./filters.js";
import { byHost, compile, isSearch, passes, type Selector } from "./selector.js";
import { formatKey } from "./url.js";

export type { Matcher };

/** For those of the selectors that depend on metadata, on the given hosts and on no other. */
export function filtersOf(selectors: readonly Selector[], hosts: readonly string[]): Filter[] {
  const allowed = new Set(hosts);
  /** The selectors of one job all have the same. */
  let excepted: Matcher | undefined;
  const filters = selectors.flatMap((selector) => {
    if (selector.kind === "group") return groupFilter(selector);
    if (selector.kind === "key-search") return searchFilters(selector, hosts);
    if (selector.kind !== "cache-keys") return [];
    excepted ??= matcher(selector.except ?? [], hosts);
    return cacheKeyFilter(selector, excepted);
  });
  return filters.filter(({ host }) => allowed.has(host));
}

/** Matches one URL at a time, for callers that have no index. */
export function matcher(selectors: readonly Selector[], hosts: readonly string[]): Matcher {
  const allowed = new Set(hosts);
  const keys = new Set(selectors.flatMap((selector) => (selector.kind === "keys" ? selector.keys : [])));
  const tests = byHost(selectors.filter(isSearch).flatMap((search) => compile(search, hosts)));
  const filters = byHost(filtersOf(selectors, hosts));
  return (key) =>
    (keys.size > 0 && allowed.has(key.host) && keys.has(formatKey(key))) ||
    (tests.get(key.host)?.some((test) => passes(test, key)) ?? false) ||
    (filters.get(key.host)?.some(({ matches }) => matches(key)) ?? false);
}
