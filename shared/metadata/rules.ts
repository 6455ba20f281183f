import { z } from "zod";
import { firstMatch, literalPrefix } from "../match/glob.js";
import { LocationPolicy } from "../policy/location.js";
import { Window } from "../policy/time.js";

const action = z.enum(["allow", "deny"]);

/** One for each type of GenericMetadata that we enforce. One that is absent is inherited; null sets no restriction. */
const Properties = z.object({
  /** Base URLs: groups in order of preference, of equal ones. With no group, the published host is asked. */
  sources: z.array(z.array(z.string())).optional(),
  locations: LocationPolicy.nullish(),
  times: z.array(z.object({ action, windows: z.array(Window) })).nullish(),
  protocols: z.array(z.object({ action, protocols: z.array(z.string()) })).nullish(),
  cache: z.object({ excludePath: z.string().optional(), includeQuery: z.array(z.string()).optional() }).nullish(),
  ccid: z.string().nullish(),
});
export type Properties = z.infer<typeof Properties>;

/** `missing`: it is not known at all. Otherwise it is stale, and cannot be revalidated. The cause names the URL. */
export const MetadataFault = z.object({ cause: z.string(), missing: z.boolean() });
export type MetadataFault = z.infer<typeof MetadataFault>;

interface Level {
  properties: Properties;
  /** By type: why mandatory metadata cannot be enforced, or null where this level has overridden that. */
  unenforceable?: [type: string, cause: string | null][];
  fault?: MetadataFault;
}

/** A HostMetadata or PathMetadata object (RFC 8006 §4.1), with every link followed. */
export interface Rules extends Level {
  paths: PathRules[];
}

export interface PathRules extends Rules {
  pattern: string;
  caseSensitive: boolean;
}

const shape = {
  properties: Properties,
  unenforceable: z.array(z.tuple([z.string(), z.string().nullable()])).optional(),
  fault: MetadataFault.optional(),
  paths: z.array(z.lazy(() => PathRules)),
};
const PathRules: z.ZodType<PathRules> = z.object({ ...shape, pattern: z.string(), caseSensitive: z.boolean() });
export const Rules: z.ZodType<Rules> = z.object(shape);

/** All that applies to one path. */
export interface Resolved extends Properties {
  fault?: MetadataFault;
  unenforceable?: string;
}

/** The first pattern that matches at each level is followed, and overrides by type what it inherits (§3.3). */
export function resolve(rules: Rules, path: string): Resolved {
  const resolved: Resolved = {};
  const unenforceable = new Map<string, string | null>();
  for (let level: Rules | undefined = rules; level; level = firstMatch(level.paths, path)) {
    Object.assign(resolved, level.properties);
    if (level.fault && !resolved.fault?.missing) resolved.fault = level.fault;
    for (const [type, cause] of level.unenforceable ?? []) unenforceable.set(type, cause);
  }
  for (const cause of unenforceable.values()) if (cause) resolved.unenforceable ??= cause;
  return resolved;
}

export function* levelsOf(rules: Rules): Generator<Rules | PathRules> {
  yield rules;
  for (const path of rules.paths) yield* levelsOf(path);
}

/** The smallest tree that resolves each path to what `project` makes of its properties. */
export function narrow(rules: Rules, project: (all: Properties) => Properties, inherited: Properties = {}): Rules {
  const all = { ...inherited, ...rules.properties };
  const properties = project(all);
  const same = JSON.stringify(properties);
  const paths: PathRules[] = [];
  const laterPrefixes: string[] = [];
  for (const path of rules.paths.toReversed()) {
    const child = narrow(path, project, all);
    const prefix = literalPrefix(path.pattern);
    const differs = child.paths.length > 0 || JSON.stringify(child.properties) !== same;
    // One that changes nothing still keeps its paths from the later patterns.
    if (differs) laterPrefixes.push(prefix);
    else if (!laterPrefixes.some((later) => later.startsWith(prefix) || prefix.startsWith(later))) continue;
    paths.push({ ...child, pattern: path.pattern, caseSensitive: path.caseSensitive });
  }
  return { properties, paths: paths.reverse() };
}
