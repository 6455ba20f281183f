// Asks the operator's VCL which objects a removal's URLs, patterns and regexes lead to.
import { hash as hashOf } from "node:crypto";
import { HostList, isWildcard } from "../../../shared/match/hosts.js";
import { parsePattern } from "../../../shared/match/pattern.js";
import { withoutPort } from "../../../shared/match/url.js";
import { EVERYTHING, isSearch, type Search, type Selector } from "../../../shared/selectors/selector.js";
import { areasOf, withAnyQuery } from "../areas.js";
import type { Area } from "../cache.js";
import { type Reach, type Removing, reachByUrl, SCOPE_MARK, type TagReach } from "../reach.js";
import { indexName, withoutItsPort } from "../wire-names.js";
import { isSendable, type Name } from "./commands.js";
import type { Entrance } from "./entrances.js";
import type { Hashing } from "./hashing.js";
import { namesOf, scopesOf } from "./names.js";
import { examplesOf } from "./rewritten-searches.js";
import type { Table } from "./table.js";

/** A request that removes what a client would get for a URL, whether or not the index has it. */
export interface NamedRequest extends Name {
  /** Both are absent under the cit.vcl of release 0.1.0, where the request skips `vcl_recv`. */
  entrance?: Entrance;
  hash?: string;
}

/**
 * The requests for URLs of one host that the VCL has been seen to hash as they are. The table has those URLs, so their
 * requests are hardly ever needed. Each text has a space between two items, and crosses between threads at little cost.
 */
export interface KnownRequests {
  host: string;
  entrance: Entrance | undefined;
  targets: string;
  hashes: string;
}

export interface Resolution {
  reach: Reach;
  requests: NamedRequest[];
  known: KnownRequests[];
}

/** Gives the requests of some resolutions, one for each hash, except those for the hashes that are `taken`. */
export function requestsOf(resolutions: Omit<Resolution, "reach">[], taken: ReadonlySet<string>): NamedRequest[] {
  const ofKnown = (lists: KnownRequests): NamedRequest[] => {
    const { host, entrance } = lists;
    const hashes = lists.hashes.split(" ");
    if (hashes.every((hash) => taken.has(hash))) return [];
    return lists.targets.split(" ").map((target, at) => ({ host, target, entrance, hash: hashes[at] }));
  };
  const all = resolutions.flatMap(({ requests, known }) => [...requests, ...known.flatMap(ofKnown)]);
  const unsent = all.filter(({ hash }) => !hash || !taken.has(hash));
  return [...new Map(unsent.map((one) => [one.hash ?? one, one])).values()];
}

/** With more aliases than this, a named URL reaches their copies by its hash alone. */
const MOST_ALIASES_OF_URL = 16;

const nameOf = (key: string): Name => ({ host: key.slice(0, key.indexOf("/")), target: key.slice(key.indexOf("/")) });

/** Resolves a removal without the VCL's help, which the cit.vcl of release 0.1.0 cannot give. */
export function resolveAsWritten(removal: Removing): Resolution {
  const [reach, scopes] = [reachByUrl(removal), scopesOf()];
  const { keys, tags } = reach;
  Object.assign(reach, { keys: keys.map(withoutItsPort), scopes, tags: tags && { ...tags, scopes } });
  return { reach, requests: keys.map(nameOf).filter(isSendable), known: [] };
}

/** Gives the hash that Varnish's built-in VCL makes of a name, in standard base64. */
const builtInHash = ({ host, target }: Name) => `:${hashOf("sha256", `${target}\0${host}\0`, "base64")}:`;

/** Varnish's own base64 has the letters q and r the wrong way round, which a later version may correct. */
const asVarnishSpellsIt = (hash: string) => hash.replaceAll("q", "-").replaceAll("r", "q").replaceAll("-", "r");

/**
 * Gives the hash of each name that the VCL in use has been seen to hash as it is, so that it need not be asked about
 * it. That halves the requests for a long list on most caches. The other names get an empty text.
 */
function hashedAsWritten({ vclSince }: Hashing, table: Table, names: Name[]): string[] {
  const [standard, known] = [names.map(builtInHash).join(), names.map(() => "")];
  for (const spelt of [asVarnishSpellsIt(standard), standard]) {
    const hashes = spelt.split(",");
    const found = table.askedAsHashed(hashes, vclSince);
    for (const at of found) known[at] = hashes[at] ?? "";
    // One Varnish has one spelling, but a few hashes are the same in both.
    if (found.length > names.length / 2) break;
  }
  return known;
}

/** Gives the names that lead to the same objects as the URLs of one host, and the requests that remove those. */
async function resolveUrls(hashing: Hashing, table: Table, host: string, names: Name[]) {
  const [{ entrances }, aliases] = await Promise.all([hashing.of(host), hashing.aliasesOf(host)]);
  const alike = aliases.filter(({ isTotal, otherTenant }) => isTotal && !otherTenant).map((alias) => alias.host);
  const hosts = [withoutPort(host), ...(alike.length > MOST_ALIASES_OF_URL ? [] : alike)];
  const keys: string[] = [];
  const requests = new Map<string, NamedRequest>();
  const resolveOne = async (name: Name, entrance: Entrance): Promise<void> => {
    const { target, hash, isLookedUp, isRefused } = await hashing.resolve(name, entrance);
    requests.set(hash, { ...name, entrance, hash });
    // What the VCL does after its check is not known, but most of those that check a request then drop its query.
    if (isRefused && name.target.includes("?")) {
      const bare = name.target.replace(/\?.*/s, "");
      keys.push(withoutPort(host) + bare);
      await resolveOne({ ...name, target: bare }, entrance);
    }
    if (target === name.target && hosts.length === 1) return;
    // A request that the VCL turns away may have been given the URL of an error page.
    for (const one of hosts)
      keys.push(one + name.target, ...(isLookedUp ? [indexName(one + target) ?? []].flat() : []));
  };
  const hashes = entrances.length === 1 && hosts.length === 1 ? hashedAsWritten(hashing, table, names) : [];
  const unknown = names.filter((_, at) => !hashes[at]);
  if (unknown.length > 0)
    await Promise.all(unknown.flatMap((name) => entrances.map((entrance) => resolveOne(name, entrance))));
  const targets = new Set(requests.size > 0 ? names.map(({ target }) => target) : []);
  for (const row of requests.size > 0 ? table.withHashes([...requests.keys()]) : [])
    if (row.state !== "banned" && (row.cut || row.host !== hosts[0] || !targets.has(row.target)))
      keys.push(...namesOf(row, table.namesOf(row.hash)).slice(0, 1));
  const known: KnownRequests = {
    host,
    entrance: entrances[0],
    targets: names
      .filter((_, at) => hashes[at])
      .map(({ target }) => target)
      .join(" "),
    hashes: hashes.filter(Boolean).join(" "),
  };
  return { keys, requests: [...requests.values()], known: unknown.length < names.length ? [known] : [] };
}

/** Gives the hosts on which the selectors may match. A wildcard stands for the hosts that are known under it. */
function searchedHosts(selectors: Selector[], hosts: string[], known: ReadonlySet<string>): string[] {
  const list = new HostList(hosts);
  const named = selectors.map((one) => (one.kind === "pattern" ? parsePattern(one.text).host : undefined));
  const all = named.includes(undefined) ? [...list.plain, ...(list.wildcards.length > 0 ? known : [])] : [];
  return [...new Set([...named, ...all])].filter((host) => host !== undefined && list.has(host)) as string[];
}

/** Gives the searches into which the VCL turns a removal's own on one host. */
async function rewrittenSearches(hashing: Hashing, selectors: Selector[], host: string): Promise<Search[]> {
  const [entrance] = (await hashing.of(host)).entrances;
  const examples = selectors.filter(isSearch).flatMap((one) => examplesOf(one, host, hashing.traffic.extensions));
  const searches = await Promise.all(
    examples.map(async ({ target, searchFor }) => {
      const resolved = isSendable({ host, target }) ? await hashing.resolve({ host, target }, entrance) : undefined;
      return resolved?.isLookedUp && resolved.target !== target ? searchFor(resolved.target) : undefined;
    }),
  );
  return searches.filter((one) => one !== undefined);
}

/** Gives what the selectors reach on one host beyond the names that the index has for that host's objects. */
async function furtherReach(hashing: Hashing, { selectors, hosts }: Reach, host: string): Promise<Reach[]> {
  const [{ dropsQuery }, aliases, rewritten] = await Promise.all([
    hashing.of(host),
    hashing.aliasesOf(host),
    rewrittenSearches(hashing, selectors, host),
  ]);
  const alike = aliases.filter(({ otherTenant }) => !otherTenant).map((alias) => alias.host);
  const reach = (searched: Selector[], on: string[]): Reach[] => {
    const scopes = on.flatMap((one) => scopesOf({ host: one, askedAs: [host] }, dropsQuery));
    return searched.length > 0 && on.length > 0 ? [{ keys: [], stems: [], selectors: searched, hosts, scopes }] : [];
  };
  const own = withoutPort(host);
  return [...reach(selectors, dropsQuery ? [own, ...alike] : alike), ...reach(rewritten, [own, ...alike])];
}

/** Adds the scopes of the hosts whose objects are served on the tenant's hosts too. */
async function withAliases(hashing: Hashing, tags: TagReach): Promise<TagReach> {
  const scopes = searchedHosts([EVERYTHING], tags.hosts, hashing.traffic.hosts).map(async (host) => {
    const alike = (await hashing.aliasesOf(host)).filter(
      (alias) => !alias.otherTenant && !tags.hosts.includes(alias.host),
    );
    return alike.flatMap((alias) => scopesOf({ host: alias.host, askedAs: [host] }));
  });
  return { ...tags, scopes: [...tags.scopes, ...(await Promise.all(scopes)).flat()] };
}

export async function resolve(hashing: Hashing, table: Table, removal: Removing): Promise<Resolution> {
  const { reach, requests: names } = resolveAsWritten(removal);
  const byHost = new Map<string, Name[]>();
  for (const name of names) if (!byHost.get(name.host)?.push(name)) byHost.set(name.host, [name]);
  const searched = reach.selectors.length > 0 ? searchedHosts(reach.selectors, reach.hosts, hashing.traffic.hosts) : [];
  const [ofUrls, further, tags] = await Promise.all([
    Promise.all([...byHost].map(([host, names]) => resolveUrls(hashing, table, host, names))),
    Promise.all(searched.map((host) => furtherReach(hashing, reach, host))),
    reach.tags && withAliases(hashing, reach.tags),
  ]);
  const otherKeys = ofUrls.flatMap((one) => one.keys);
  const keys = otherKeys.length > 0 ? [...new Set([...reach.keys, ...otherKeys])] : reach.keys;
  return {
    reach: Object.assign(reach, { keys, further: further.flat(), tags }),
    requests: ofUrls.flatMap((one) => one.requests),
    known: ofUrls.flatMap((one) => one.known),
  };
}

/** Gives areas that cover a resolved reach, on the hosts that clients ask for. */
export function areasOfReach({ keys, anyDirectives, selectors, hosts, further = [] }: Reach): Area[] {
  const ofFurther = further.flatMap((part) => {
    const shared = part.scopes.flatMap((scope) => ("name" in scope && !scope.name.includes(SCOPE_MARK) ? [scope] : []));
    const [asked = ""] = shared[0]?.hosts ?? [];
    const covers = ({ host }: Area) => host === asked || (isWildcard(host) && asked.endsWith(host.slice(1)));
    const areas = areasOf(part).filter(covers);
    return shared.flatMap(({ name }) => areas.map((area) => ({ ...area, host: name, exceptHosts: undefined })));
  });
  const named = keys.map(nameOf).filter(({ host }) => !host.includes(SCOPE_MARK));
  return [...(anyDirectives ? named.map(withAnyQuery) : named), ...areasOf({ selectors, hosts }), ...ofFurther];
}
