import { cacheKeyOf, keyQuery } from "../metadata/cache-key.js";
import { levelsOf, type Properties, type Rules, resolve } from "../metadata/rules.js";
import { literalPrefix } from "./glob.js";
import { pathPrefixes } from "./literals.js";
import { ANY, ONE } from "./pattern.js";
import { byHost, compile, passes, SCHEMES, type Search, type Selector, type Test } from "./selector.js";
import { formatKey, type ObjectKey, parseKey } from "./url.js";

export type Matcher = (key: ObjectKey) => boolean;

/** What a selector that depends on metadata asks of one host. */
export interface Filter {
  host: string;
  matches: Matcher;
  /** All that it matches lies at these paths, in any case, or under these lower-case prefixes. */
  paths: string[];
  prefixes: string[];
}

type Of<Kind> = Extract<Selector, { kind: Kind }>;

export function prefixesOf({ expression, wholeUrl, host }: Test): string[] {
  return pathPrefixes(expression, wholeUrl ? SCHEMES.map((scheme) => scheme + host) : [""]) ?? ["/"];
}

function groupPrefixes({ properties, paths }: Rules, within = "/"): string[] {
  if (typeof properties.ccid === "string") return [within];
  return paths.flatMap((path) => {
    const own = literalPrefix(path.pattern);
    return groupPrefixes(path, own.startsWith(within) ? own : within);
  });
}

export function groupFilter({ host, rules }: Of<"group">): Filter {
  const matches: Matcher = ({ path }) => typeof resolve(rules, path).ccid === "string";
  return { host, matches, paths: [], prefixes: groupPrefixes(rules) };
}

function exclusionsIn(rules: Rules): string[] {
  return [...new Set([...levelsOf(rules)].flatMap(({ properties }) => properties.cache?.excludePath ?? []))];
}

const rangeOf = (pattern: string) => literalPrefix(pattern) || "/";

/** Beyond this many, one pass over each pattern's range is cheaper than a look for each key under each. */
const MOST_EXCLUSIONS = 16;

export function cacheKeyFilter({ host, rules, keys }: Of<"cache-keys">, excepted: Matcher): Filter {
  const wanted = new Set(keys);
  const exclusions = exclusionsIn(rules);
  // A pattern with one wildcard can be turned round.
  const isSimple = (pattern: string) =>
    exclusions.length <= MOST_EXCLUSIONS && !pattern.includes(ONE) && pattern.split(ANY).length === 2;
  const simple = exclusions.filter(isSimple).map((pattern) => pattern.split(ANY));
  return {
    host,
    matches: (key) => wanted.has(formatKey(cacheKeyOf(key, resolve(rules, key.path).cache))) && !excepted(key),
    paths: keys
      .map((key) => parseKey(key).path)
      .flatMap((path) => [path, ...simple.flatMap((ends) => [ends.join(path), ends.join(path.slice(1))])]),
    prefixes: exclusions.filter((pattern) => !isSimple(pattern)).map(rangeOf),
  };
}

/** A pattern less the parameters that it names and the cache key leaves out. Nothing of the kind can be done to a regex. */
function withKeyQuery(search: Search, cache: Properties["cache"]): Search[] {
  const [, path, query] = /^((?:[^$]|\$[^?])*)\$(\?.*)$/s.exec(search.kind === "pattern" ? search.text : "") ?? [];
  return query ? [{ ...search, text: path + keyQuery(query, cache).replace("?", "$$?") }] : [];
}

export function searchFilters(selector: Of<"key-search">, hosts: readonly string[]): Filter[] {
  const testsOf = (searches: Search[]) => byHost(searches.flatMap((search) => compile(search, hosts)));
  const asWritten = testsOf(selector.searches);
  /** By the parameters that count. */
  const reduced = new Map<string, typeof asWritten>();
  const reducedFor = (cache: Properties["cache"]) => {
    const name = JSON.stringify(cache?.includeQuery ?? null);
    const tests = reduced.get(name) ?? testsOf(selector.searches.flatMap((search) => withKeyQuery(search, cache)));
    reduced.set(name, tests);
    return tests;
  };

  return selector.sites.map(({ host, rules }) => {
    const tests = asWritten.get(host) ?? [];
    const matches: Matcher = (key) => {
      const { cache } = resolve(rules, key.path);
      if (selector.private) return tests.some((test) => passes(test, cacheKeyOf(key, cache)));
      const seen = { ...key, query: keyQuery(key.query, cache) };
      return [...tests, ...(reducedFor(cache).get(host) ?? [])].some((test) => passes(test, seen));
    };
    const elsewhere = selector.private && tests.length > 0 ? exclusionsIn(rules).map(rangeOf) : [];
    return { host, matches, paths: [], prefixes: [...tests.flatMap(prefixesOf), ...elsewhere] };
  });
}
