import type { ObjectKey } from "../match/url.js";
import { cacheKeyOf } from "./cache-key.js";
import { levelsOf, type MetadataFault, narrow, type Resolved, type Rules, resolve } from "./rules.js";

/** The metadata of one host. */
export class Site {
  /** Its `MI.Cache` alone; undefined where every URL is its own cache key. */
  readonly keyRules: Rules | undefined;
  /** A part that is missing if there is one, or else one that is stale. */
  readonly fault: MetadataFault | undefined;

  constructor(readonly rules: Rules) {
    const levels = [...levelsOf(rules)];
    const faults = levels.flatMap(({ fault }) => fault ?? []);
    this.fault = faults.find(({ missing }) => missing) ?? faults[0];
    if (levels.some(({ properties }) => properties.cache))
      this.keyRules = narrow(rules, ({ cache = null }) => ({ cache }));
  }

  resolve(path: string): Resolved {
    return resolve(this.rules, path);
  }

  sources(): string[] {
    return [...levelsOf(this.rules)].flatMap(({ properties }) => properties.sources?.flat() ?? []);
  }

  cacheKeyOf(key: ObjectKey): ObjectKey {
    return this.keyRules ? cacheKeyOf(key, resolve(this.keyRules, key.path).cache) : key;
  }

  /** A tree in which a path has a CCID only if it is one of these; undefined if none has. */
  groupRules(ccids: ReadonlySet<string>): Rules | undefined {
    const rules = narrow(this.rules, ({ ccid }) => ({ ccid: typeof ccid === "string" && ccids.has(ccid) ? "" : null }));
    return rules.paths.length > 0 || rules.properties.ccid !== null ? rules : undefined;
  }
}

/** What the `hosts` and `origin` of a tenant's configuration stand for. */
export function shorthandRules(origin: string | undefined): Rules {
  return { properties: { sources: origin ? [[origin]] : [] }, paths: [] };
}
