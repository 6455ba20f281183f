import RE2 from "re2";
import { z } from "zod";
import { messageOf } from "../errors.js";
import { Rules } from "../metadata/rules.js";
import { type Expression, ExpressionError, sourceOf } from "./expression.js";
import { expressionOf, parsePattern, restsOnHost } from "./pattern.js";
import { parseRegex } from "./regex.js";
import { type ObjectKey, withoutPort } from "./url.js";

const flags = {
  text: z.string(),
  caseSensitive: z.boolean(),
  withQuery: z.boolean(),
  /** Hosts that it does not apply to. */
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

const Wide = z.discriminatedUnion("kind", [
  Search,
  /** The paths for which `rules` give a CCID. */
  z.object({ kind: z.literal("group"), ...onHost }),
  /** Searches that see an object's cache key: all of it if `private`, and otherwise its query after the real path. */
  z.object({
    kind: z.literal("key-search"),
    sites: z.array(z.object(onHost)),
    searches: z.array(Search),
    private: z.boolean(),
  }),
]);
export type Wide = z.infer<typeof Wide>;

/** Which objects a purge or an invalidation is aimed at, among those on a tenant's hosts. */
export const Selector = z.discriminatedUnion("kind", [
  Wide,
  /** `keys` are as `formatKey` writes them. */
  z.object({ kind: z.literal("keys"), keys: z.array(z.string()) }),
  /** Every URL whose cache key is one of `keys`, less those that an earlier job has had by `except`. */
  z.object({ kind: z.literal("cache-keys"), ...onHost, keys: z.array(z.string()), except: z.array(Wide).optional() }),
]);
export type Selector = z.infer<typeof Selector>;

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
}

/** With the flags to search a block of lines; so `lastIndex` must be set before each use. */
export function compileEngine(expression: Expression): RE2 {
  try {
    return new RE2(sourceOf(expression), "gmu");
  } catch (error) {
    throw new ExpressionError(`it is too complex to run: ${messageOf(error).split(":")[0]}`, "too-large");
  }
}

/** CI/T §4.1.2.7 says that a regex sees the path, and its examples match whole URLs. This serves both. */
export function seesWholeUrl(regex: string, hosts: readonly string[]): boolean {
  const plain = regex.replaceAll("\\", "").toLowerCase();
  return plain.includes("://") || hosts.some((host) => plain.includes(withoutPort(host)));
}

/** One test for each of the tenant's hosts that the search can match on. Throws `ExpressionError`. */
export function compile(search: Search, hosts: readonly string[]): Test[] {
  const { text, caseSensitive, withQuery, skips } = search;
  const skipped = new Set(skips);
  const searched = hosts.filter((host) => !skipped.has(host));
  if (search.kind === "regex") {
    const expression = parseRegex(text, caseSensitive);
    const test = { expression, engine: compileEngine(expression), wholeUrl: seesWholeUrl(text, hosts), withQuery };
    return searched.map((host) => ({ host, ...test }));
  }
  const pattern = parsePattern(text);
  // A pattern mostly asks the same of each of thousands of hosts.
  const compiled = new Map<string, Pick<Test, "expression" | "engine">>();
  return searched.flatMap((host) => {
    const rests = restsOnHost(pattern, host);
    if (rests.length === 0) return [];
    const name = rests.join(" ");
    const expression = compiled.get(name)?.expression ?? expressionOf(rests, search);
    const program = compiled.get(name) ?? { expression, engine: compileEngine(expression) };
    compiled.set(name, program);
    return [{ host, ...program, wholeUrl: false, withQuery }];
  });
}

export function byHost<Item extends { host: string }>(items: Iterable<Item>): Map<string, Item[]> {
  const groups = new Map<string, Item[]>();
  for (const item of items) if (!groups.get(item.host)?.push(item)) groups.set(item.host, [item]);
  return groups;
}

/** The definition of a match. Every faster plan must agree with it. */
export function passes(test: Test, { path, query }: Omit<ObjectKey, "host">): boolean {
  const target = test.withQuery ? path + query : path;
  const finds = (subject: string) => {
    test.engine.lastIndex = 0;
    return test.engine.test(subject);
  };
  return test.wholeUrl ? SCHEMES.some((scheme) => finds(scheme + test.host + target)) : finds(target);
}
