import { type Matcher, matcher } from "../../shared/match/matcher.js";
import type { Search, Selector, Wide } from "../../shared/match/selector.js";
import { formatKey, parseKey } from "../../shared/match/url.js";
import type { TriggerRequest } from "../../shared/trigger/trigger.js";
import type { Tenant } from "../tenant.js";

/** Turns what a purge or invalidation names into selectors, by the tenant's metadata as it is when the trigger runs. */
export class Targeting {
  /** For its patterns, regexes and CCIDs. */
  readonly wide: Wide[] = [];
  #searched: Matcher | undefined;

  constructor(
    readonly request: TriggerRequest,
    readonly tenant: Tenant,
  ) {
    const searches = request.specs.flatMap((spec) => (spec.kind === "search" ? [spec.search] : []));
    const ccids = new Set(request.specs.flatMap((spec) => (spec.kind === "ccids" ? spec.ccids : [])));
    if (searches.length > 0) this.#addSearches(searches);
    for (const [host, site] of ccids.size > 0 ? tenant.sites : []) {
      const rules = site.groupRules(ccids);
      if (rules) this.wide.push({ kind: "group", host, rules });
    }
  }

  /** The same for all URLs that a removal takes for one object; undefined where the host has no `MI.Cache`. */
  cacheKeyOf(key: string): string | undefined {
    const site = this.#keyedSite(key);
    return site && (this.request.private ? key : formatKey(site.cacheKeyOf(parseKey(key))));
  }

  /** Of keys that all differ, one for each object. */
  distinct(keys: string[]): string[] {
    if (!keys.some((key) => this.#keyedSite(key))) return keys;
    return [...new Map(keys.map((key) => [this.cacheKeyOf(key) ?? key, key])).values()];
  }

  /** `isLater` is for a job after the one that has `wide`: what that has left in place would be counted again. */
  selectorsFor(keys: readonly string[], isLater: boolean): Selector[] {
    const leavesInPlace = this.request.action === "invalidate" || this.request.dryRun;
    const except = isLater && leavesInPlace && this.wide.length > 0 ? this.wide : undefined;
    if (except) this.#searched ??= matcher(except, this.tenant.hosts);
    const plain: string[] = [];
    const keyed = new Map<string, Extract<Selector, { kind: "cache-keys" }>>();
    for (const key of keys) {
      const rules = this.#keyedSite(key)?.keyRules;
      if (rules) {
        const { host } = parseKey(key);
        const selector = keyed.get(host) ?? { kind: "cache-keys", host, rules, keys: [], except };
        keyed.set(host, selector);
        selector.keys.push(this.cacheKeyOf(key) ?? key);
      } else if (!except || !this.#searched?.(parseKey(key))) {
        plain.push(key);
      }
    }
    return plain.length > 0 ? [{ kind: "keys", keys: plain }, ...keyed.values()] : [...keyed.values()];
  }

  #keyedSite(key: string) {
    const site = this.tenant.sites.get(key.slice(0, key.indexOf("/")));
    return site?.keyRules && site;
  }

  #addSearches(searches: Search[]): void {
    const isPrivate = this.request.private ?? false;
    const keyed = [...this.tenant.sites].flatMap(([host, { keyRules: rules }]) => (rules ? [{ host, rules }] : []));
    const skips = isPrivate && keyed.length > 0 ? keyed.map(({ host }) => host) : undefined;
    for (const search of searches) this.wide.push({ ...search, skips });
    // A copy is served for every URL with its key, so a search that looks at queries has to see that too.
    const byKey = searches.filter(({ withQuery }) => isPrivate || withQuery);
    if (byKey.length > 0 && keyed.length > 0)
      this.wide.push({ kind: "key-search", sites: keyed, searches: byKey, private: isPrivate });
  }
}
