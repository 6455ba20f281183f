// Turns the selectors that depend on metadata into filters. A filter tests one key at a time, and says in which parts
// of an index its matches can lie.

import { keyWithoutDirectives } from "../match/directives.js";
import { literalPrefix } from "../match/glob.js";
import { pathPrefixes } from "../match/literals.js";
import { ANY, ONE } from "../match/pattern.js";
import type { Terms } from "../match/terms.js";
import { formatKey, type ObjectKey, parseKey } from "../match/url.js";
import { cacheKeyOf, keyQuery, tokenAttributesIn, unsigned } from "../metadata/cache-key.js";
import { levelsOf, type Properties, type Rules, resolve } from "../metadata/rules.js";
import { signedBeginnings } from "../metadata/signed-url.js";
import { byHost, compile, passes, SCHEMES, type Search, type Selector, type Test } from "./selector.js";

export type Matcher = (key: ObjectKey) => boolean;

/** What a selector that depends on metadata asks of one host. */
export interface Filter {
  host: string;
  matches: Matcher;
  /** Every match lies at one of these paths, whatever its case, or under one of `prefixes`. */
  paths: string[];
  /** Prefixes of the path, in lower case. */
  prefixes: string[];
}

type Of<Kind> = Extract<Selector, { kind: Kind }>;

/** Returns the prefixes of the path under which a test can match. The prefix "/" means anywhere. */
export function prefixesOf({ expression, wholeUrl, host, takesAllUnder }: Test): string[] {
  if (takesAllUnder) return [takesAllUnder];
  return pathPrefixes(expression, wholeUrl ? SCHEMES.map((scheme) => scheme + host) : [""]) ?? ["/"];
}

function groupPrefixes({ properties, paths }: Rules, within = "/"): string[] {
  if (typeof properties.ccid === "string") return [within];
  return paths.flatMap((path) => {
    const own = literalPrefix(path.pattern);
    return groupPrefixes(path, own.startsWith(within) ? own : within);
  });
}

/** Returns the further prefixes under which URLs lie that have these paths or prefixes, and a token in the path. */
function signedPrefixes(rules: Rules, paths: string[]): string[] {
  return [
    ...new Set(tokenAttributesIn(rules).flatMap((name) => paths.flatMap((path) => signedBeginnings(path, name)))),
  ];
}

export function groupFilter({ host, rules }: Of<"group">): Filter {
  const matches: Matcher = (key) => typeof resolve(rules, unsigned(rules, key).path).ccid === "string";
  const prefixes = groupPrefixes(rules);
  return { host, matches, paths: [], prefixes: [...prefixes, ...signedPrefixes(rules, prefixes)] };
}

function exclusionsIn(rules: Rules): string[] {
  return [...new Set([...levelsOf(rules)].flatMap(({ properties }) => properties.cache?.excludePath ?? []))];
}

const rangeOf = (pattern: string) => literalPrefix(pattern) || "/";

/**
 * With more exclusions than this, one pass over each pattern's range is cheaper than a look-up of each key under each
 * pattern.
 */
const MOST_EXCLUSIONS = 16;

export function cacheKeyFilter(selector: Of<"cache-keys">, excepted: Matcher): Filter {
  const { host, rules, keys } = selector;
  const compared = (key: ObjectKey) => formatKey(selector.anyDirectives ? keyWithoutDirectives(key) : key);
  const wanted = new Set(keys.map((key) => compared(parseKey(key))));
  const exclusions = exclusionsIn(rules);
  // A pattern with one wildcard can be inverted: putting a key's path in place of the wildcard gives the URL's path.
  const isSimple = (pattern: string) =>
    exclusions.length <= MOST_EXCLUSIONS && !pattern.includes(ONE) && pattern.split(ANY).length === 2;
  const simple = exclusions.filter(isSimple).map((pattern) => pattern.split(ANY));
  const paths = keys
    .map((key) => parseKey(key).path)
    .flatMap((path) => [path, ...simple.flatMap((ends) => [ends.join(path), ends.join(path.slice(1))])]);
  const prefixes = exclusions.filter((pattern) => !isSimple(pattern)).map(rangeOf);
  return {
    host,
    matches: (key) => wanted.has(compared(cacheKeyOf(rules, key))) && !excepted(key),
    paths,
    prefixes: [...prefixes, ...signedPrefixes(rules, [...paths, ...prefixes])],
  };
}

/**
 * Rewrites a pattern without the query parameters that the cache key leaves out. It returns nothing for a pattern with
 * no query, or for a regex, which cannot be rewritten in this way.
 */
function withKeyQuery(search: Search, cache: Properties["cache"]): Search[] {
  const [, path, query] = /^((?:[^$]|\$[^?])*)\$(\?.*)$/s.exec(search.kind === "pattern" ? search.text : "") ?? [];
  return query ? [{ ...search, text: path + keyQuery(query, cache).replace("?", "$$?") }] : [];
}

export function searchFilters(selector: Of<"key-search">, hosts: readonly string[], terms?: Terms): Filter[] {
  const testsOf = (searches: Search[]) => byHost(searches.flatMap((search) => compile(search, hosts, { terms })));
  const asWritten = testsOf(selector.searches);
  /** The tests of the rewritten patterns, kept for each list of the parameters that a cache key includes. */
  const reduced = new Map<string, typeof asWritten>();
  const reducedFor = (cache: Properties["cache"]) => {
    const name = JSON.stringify(cache?.includeQuery ?? null);
    const tests = reduced.get(name) ?? testsOf(selector.searches.flatMap((search) => withKeyQuery(search, cache)));
    reduced.set(name, tests);
    return tests;
  };

  return selector.sites.map(({ host, rules }) => {
    const tests = asWritten.get(host) ?? [];
    const matches: Matcher = (written) => {
      if (selector.private) return tests.some((test) => passes(test, cacheKeyOf(rules, written)));
      const key = unsigned(rules, written);
      // Such a search has seen all that there is to see of this URL, as a selector of its own.
      if (key.path === written.path && !tests.some(({ withQuery }) => withQuery)) return false;
      const { cache } = resolve(rules, key.path);
      const seen = { ...key, query: keyQuery(key.query, cache) };
      return [...tests, ...(reducedFor(cache).get(host) ?? [])].some((test) => passes(test, seen));
    };
    const elsewhere = selector.private && tests.length > 0 ? exclusionsIn(rules).map(rangeOf) : [];
    const prefixes = [...tests.flatMap(prefixesOf), ...elsewhere];
    return { host, matches, paths: [], prefixes: [...prefixes, ...signedPrefixes(rules, prefixes)] };
  });
}
