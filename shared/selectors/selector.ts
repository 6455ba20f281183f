// Defines the selectors of a job, and compiles their patterns and regexes into tests that re2 runs.

import { z } from "zod";
import { RE2 } from "../addons/re2.js";
import { messageOf } from "../errors.js";
import { type Expression, ExpressionError, literal, START, sequence, sourceOf } from "../match/expression.js";
import { HostList, isWildcard } from "../match/hosts.js";
import { expressionOf, onlyPrefixOf, parsePattern, restsOnHost } from "../match/pattern.js";
import { parseRegex } from "../match/regex.js";
import { alsoDecoded, onAnyHost, type Terms, withAnyQuery, withOpenEnd } from "../match/terms.js";
import { type ObjectKey, withoutPort } from "../match/url.js";
import { Rules } from "../metadata/rules.js";
import { TAG_HEADERS } from "../tag-headers.js";

const flags = {
  text: z.string(),
  caseSensitive: z.boolean(),
  withQuery: z.boolean(),
  /** The hosts to which the search does not apply. */
  skips: z.array(z.string()).optional(),
};

const Search = z.discriminatedUnion("kind", [
  /** With `anyCharacter`, the wildcards also match "/" and the "?" that starts a query. */
  z.object({ kind: z.literal("pattern"), ...flags, anyCharacter: z.boolean().optional() }),
  z.object({ kind: z.literal("regex"), ...flags }),
]);
export type Search = z.infer<typeof Search>;

export const EVERYTHING: Search = { kind: "regex", text: "^/", caseSensitive: true, withQuery: false };

/** The selectors that depend on metadata carry the part of it that they need, as it was when their trigger ran. */
const onHost = { host: z.string(), rules: Rules };

/** The selectors that search for objects, and do not name them one by one. */
const SearchingSelector = z.discriminatedUnion("kind", [
  Search,
  /** A `group` selects the paths for which `rules` give a CCID. */
  z.object({ kind: z.literal("group"), ...onHost }),
  /**
   * A `key-search` has searches that see an object's cache key. If it is `private` they see the whole key, and
   * otherwise the URL's own path with the key's query.
   */
  z.object({
    kind: z.literal("key-search"),
    sites: z.array(z.object(onHost)),
    searches: z.array(Search),
    private: z.boolean(),
  }),
]);
export type SearchingSelector = z.infer<typeof SearchingSelector>;

/** With this flag, the keys also stand for the URLs that differ from them only by delivery directives. */
const anyDirectives = z.boolean().optional();

/** A `tags` selector takes the objects that have one of `values` as a tag in one of `headers`. */
const TagSelector = z.object({
  kind: z.literal("tags"),
  values: z.array(z.string()),
  headers: z.array(z.enum(TAG_HEADERS)),
});
export type TagSelector = z.infer<typeof TagSelector>;

const AnySelector = z.discriminatedUnion("kind", [
  SearchingSelector,
  TagSelector,
  /** A `keys` selector names objects by their normalised URLs, as `formatKey` writes them. */
  z.object({ kind: z.literal("keys"), keys: z.array(z.string()), anyDirectives }),
  /**
   * A `cache-keys` selector takes every URL whose cache key is one of `keys`, apart from those that match `except`,
   * which an earlier job has covered.
   */
  z.object({
    kind: z.literal("cache-keys"),
    ...onHost,
    keys: z.array(z.string()),
    anyDirectives,
    except: z.array(SearchingSelector).optional(),
  }),
]);
export type Selector = z.infer<typeof AnySelector>;

/**
 * Gives a selector as it is sent. An agent that does not know tags would refuse a kind of selector for them, so they
 * travel in an empty list of keys.
 */
export function forLink(selector: Selector): Selector & { tags?: TagSelector } {
  return isByTags(selector) ? { kind: "keys", keys: [], tags: selector } : selector;
}

/** Which objects a purge or an invalidation is aimed at, among those on a tenant's hosts. */
export const Selector = z.preprocess((sent) => Object(sent).tags ?? sent, AnySelector);

export function isByTags(selector: Selector): selector is TagSelector {
  return selector.kind === "tags";
}

export function isSearch(selector: Selector): selector is Search {
  return selector.kind === "pattern" || selector.kind === "regex";
}

export const SCHEMES = ["http://", "https://"] as const;

/** A pattern or regex, compiled for one host. */
export interface Test {
  host: string;
  expression: Expression;
  engine: RE2;
  /** Whether the expression sees the scheme and host before the path. */
  wholeUrl: boolean;
  withQuery: boolean;
  /** If this is given, every path passes that begins with it in any case. */
  takesAllUnder?: string;
}

/**
 * Compiles an expression with the flags to search a block of lines, so `lastIndex` must be set before each use. It
 * throws `ExpressionError` if the expression is too large for re2.
 */
export function compileEngine(expression: Expression): RE2 {
  try {
    return new RE2(sourceOf(expression), "gmu");
  } catch (error) {
    throw new ExpressionError(`it is too complex to run: ${messageOf(error).split(":")[0]}`, "too-large");
  }
}

/**
 * Decides whether a regex is matched against whole URLs, which it is if it holds "://" or one of the hosts. CI/T
 * §4.1.2.7 says that a regex sees the path, but its examples match whole URLs, and this rule serves both. No whole URL
 * begins with a slash, so a regex that does, and has no alternatives, never sees one.
 */
export function seesWholeUrl(regex: string, hosts: readonly string[]): boolean {
  return !/^\^\\?\/(?![*?{])[^|]*$/.test(regex) && namesHost(regex, hosts);
}

/** Decides whether a regex is matched against paths. It is if any of its alternatives may begin with `^/`. */
export function seesPath(regex: string, hosts: readonly string[]): boolean {
  return /(?<![[\\])\^(?:\([^)]*\||\(+(?:\?:)?)?\\?\//.test(regex) || !namesHost(regex, hosts);
}

export function namesHost(regex: string, hosts: readonly string[]): boolean {
  const plain = regex.replaceAll("\\", "").toLowerCase();
  return plain.includes("://") || hosts.some((host) => plain.includes(withoutPort(host).replace(/^\*/, "")));
}

/** Where and how selectors are applied. */
export interface SearchOptions {
  /**
   * The hosts to search, which by default are the tenant's own. A wildcard stands for whichever host under it would
   * match.
   */
  on?: readonly string[];
  terms?: Terms;
}

type Program = Omit<Test, "host">;

function programOf(written: Omit<Program, "engine">, terms: Terms = {}, isHostUnknown = false): Program {
  const { decoded, withoutQuery, openEnded } = terms;
  let { expression } = written;
  if (decoded) expression = alsoDecoded(expression);
  if (withoutQuery && written.withQuery) expression = withAnyQuery(expression);
  if (isHostUnknown) expression = onAnyHost(expression);
  if (openEnded) expression = withOpenEnd(expression);
  const program = { wholeUrl: written.wholeUrl && !isHostUnknown, withQuery: written.withQuery && !withoutQuery };
  if (expression === written.expression) return { ...program, expression, engine: compileEngine(expression) };
  try {
    return { ...program, expression, engine: compileEngine(expression) };
  } catch {
    // The expression was accepted as written, but is too large for re2 in the terms of the cache's keys. It is replaced
    // by one that matches everything, because removing too much is the safe side.
    return programOf({ ...program, expression: START });
  }
}

function programOfPattern(rests: string[], search: Search, terms: Terms = {}): Program {
  const { caseSensitive, withQuery } = search;
  const isPlain = !caseSensitive && !withQuery && !terms.decoded && !terms.openEnded;
  const prefix = isPlain ? onlyPrefixOf(rests) : undefined;
  if (!prefix) return programOf({ expression: expressionOf(rests, search), wholeUrl: false, withQuery }, terms);
  const expression = sequence([START, literal(prefix, false)]);
  return { expression, engine: compileEngine(expression), wholeUrl: false, withQuery, takesAllUnder: prefix };
}

/**
 * Compiles one test for each host on which the search can match. `hosts` are the tenant's. It throws `ExpressionError`.
 */
export function compile(search: Search, hosts: readonly string[], { on, terms }: SearchOptions = {}): Test[] {
  const { text, caseSensitive, withQuery, skips } = search;
  const skipped = new Set(skips);
  const searched = (on ?? new HostList(hosts).names).filter((host) => !skipped.has(host));
  if (search.kind === "regex") {
    const expression = parseRegex(text, caseSensitive);
    const views = [...(seesPath(text, hosts) ? [false] : []), ...(seesWholeUrl(text, hosts) ? [true] : [])];
    return views.flatMap((wholeUrl) => {
      const written = { expression, wholeUrl, withQuery };
      const program = programOf(written, terms);
      const needsNoHost = (host: string) => wholeUrl && isWildcard(host);
      const hostless = searched.some(needsNoHost) && programOf(written, terms, true);
      return searched.map((host) => ({ host, ...((needsNoHost(host) && hostless) || program) }));
    });
  }
  const pattern = parsePattern(text);
  // A pattern mostly asks the same of each of thousands of hosts, so hosts with the same rests share one program.
  const programs = new Map<string, Program>();
  return searched.flatMap((host) => {
    const rests = restsOnHost(pattern, host);
    if (rests.length === 0) return [];
    const name = rests.join(" ");
    const program = programs.get(name) ?? programOfPattern(rests, search, terms);
    programs.set(name, program);
    return [{ host, ...program }];
  });
}

export function byHost<Item extends { host: string }>(items: Iterable<Item>): Map<string, Item[]> {
  const groups = new Map<string, Item[]>();
  for (const item of items) if (!groups.get(item.host)?.push(item)) groups.set(item.host, [item]);
  return groups;
}

/** Says whether a key passes a test. This is the definition of a match, with which every faster plan must agree. */
export function passes(test: Test, { path, query }: Omit<ObjectKey, "host">): boolean {
  const target = test.withQuery ? path + query : path;
  const finds = (subject: string) => {
    test.engine.lastIndex = 0;
    return test.engine.test(subject);
  };
  return test.wholeUrl ? SCHEMES.some((scheme) => finds(scheme + test.host + target)) : finds(target);
}
