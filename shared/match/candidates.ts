import { levelsOf, type Rules } from "../metadata/rules.js";
import { literalPrefix } from "./glob.js";
import { pathPrefixes } from "./literals.js";
import type { ByMetadata } from "./matcher.js";
import { ANY, ONE } from "./pattern.js";
import { compile, SCHEMES, type Test } from "./selector.js";
import { parseKey } from "./url.js";

/** Where all that a selector matches lies: at these paths, in any case, or under these lower-case prefixes. */
export interface Candidates {
  paths: string[];
  prefixes: string[];
}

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

function exclusionsIn(rules: Rules): string[] {
  return [...new Set([...levelsOf(rules)].flatMap(({ properties }) => properties.cache?.excludePath ?? []))];
}

/** Beyond this many, one pass over each pattern's range is cheaper than a look for each key under each. */
const MOST_EXCLUSIONS = 16;

export function candidatesOf(selector: ByMetadata, hosts: readonly string[]): Candidates {
  if (selector.kind === "group") return { paths: [], prefixes: groupPrefixes(selector.rules) };
  const exclusions = exclusionsIn(selector.rules);
  const rangeOf = (pattern: string) => literalPrefix(pattern) || "/";
  if (selector.kind === "key-search") {
    const tests = selector.searches.flatMap((search) => compile(search, hosts));
    const own = tests.filter(({ host }) => host === selector.host).flatMap(prefixesOf);
    return { paths: [], prefixes: selector.private ? [...own, ...exclusions.map(rangeOf)] : own };
  }

  // A pattern with one wildcard can be turned round.
  const isSimple = (pattern: string) =>
    exclusions.length <= MOST_EXCLUSIONS && !pattern.includes(ONE) && pattern.split(ANY).length === 2;
  const simple = exclusions.filter(isSimple).map((pattern) => pattern.split(ANY));
  const paths = selector.keys
    .map((key) => parseKey(key).path)
    .flatMap((path) => [path, ...simple.flatMap((ends) => [ends.join(path), ends.join(path.slice(1))])]);
  return { paths, prefixes: exclusions.filter((pattern) => !isSimple(pattern)).map(rangeOf) };
}
