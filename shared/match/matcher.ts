import { cacheKeyOf, keyQuery } from "../metadata/cache-key.js";
import { resolve } from "../metadata/rules.js";
import { compile, isSearch, passes, type Selector } from "./selector.js";
import { formatKey, type ObjectKey } from "./url.js";

export type Matcher = (key: ObjectKey) => boolean;
export type ByMetadata = Extract<Selector, { rules: unknown }>;

/** For keys on the selector's own host. */
function onItsHost(selector: ByMetadata, hosts: readonly string[]): Matcher {
  const { host, rules } = selector;
  switch (selector.kind) {
    case "group":
      return ({ path }) => typeof resolve(rules, path).ccid === "string";
    case "cache-keys": {
      const [keys, excepted] = [new Set(selector.keys), matcher(selector.except ?? [], hosts)];
      return (key) => keys.has(formatKey(cacheKeyOf(key, resolve(rules, key.path).cache))) && !excepted(key);
    }
    case "key-search": {
      const skips = hosts.filter((other) => other !== host);
      const tests = selector.searches.flatMap((search) => compile({ ...search, skips }, hosts));
      return (key) => {
        const { cache } = resolve(rules, key.path);
        const seen = selector.private ? cacheKeyOf(key, cache) : { ...key, query: keyQuery(key.query, cache) };
        return tests.some((test) => passes(test, seen));
      };
    }
  }
}

/** Matches one URL at a time, for callers that have no index. */
export function matcher(selectors: readonly Selector[], hosts: readonly string[]): Matcher {
  const keys = new Set(selectors.flatMap((selector) => (selector.kind === "keys" ? selector.keys : [])));
  const tests = selectors.filter(isSearch).flatMap((search) => compile(search, hosts));
  const others = selectors.flatMap((selector) =>
    "rules" in selector && hosts.includes(selector.host)
      ? [{ host: selector.host, matches: onItsHost(selector, hosts) }]
      : [],
  );
  return (key) =>
    (keys.size > 0 && hosts.includes(key.host) && keys.has(formatKey(key))) ||
    tests.some((test) => test.host === key.host && passes(test, key)) ||
    others.some(({ host, matches }) => host === key.host && matches(key));
}
