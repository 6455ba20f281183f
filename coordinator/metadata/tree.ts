import { z } from "zod";
import { ENFORCEMENT, enforcementOf } from "../../shared/dialects/extensions.js";
import { quote } from "../../shared/errors.js";
import { ANY } from "../../shared/match/pattern.js";
import { normaliseHost } from "../../shared/match/url.js";
import { Endpoint, GENERIC_TYPES, NESTED_TYPES, PathPattern, type Reading } from "../../shared/metadata/generic.js";
import type { MetadataFault, PathRules, Rules } from "../../shared/metadata/rules.js";
import { BadMetadata, inside, isLink, type Links, type Place, parseAt, TooLarge } from "./links.js";

const present = z.looseObject({});
const list = z.array(z.unknown());
const HostIndex = z.object({ hosts: list });
const HostMatch = z.object({ host: Endpoint, "host-metadata": present });
const Level = z.object({ metadata: list, paths: list.nullish() });
const PathMatch = z.object({ "path-pattern": present, "path-metadata": present });
const PatternMatch = z.object({ pattern: PathPattern, "case-sensitive": z.boolean().nullish() });
const Generic = z.object({
  "generic-metadata-type": z.string().trim(),
  "generic-metadata-value": present,
  ...ENFORCEMENT,
});

/** A tenant's metadata, as far as it can be read. */
export interface Tree {
  hosts: Map<string, Rules>;
  /** Why there may be more hosts than these. */
  incomplete?: string;
  faults: BadMetadata[];
}

/** What has gone wrong at one level, below which the same then holds. */
interface Trouble {
  fault?: MetadataFault;
}

/** Waits for all, so that nothing is still being fetched when a failure is passed on. */
async function all<T>(works: Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(works);
  return Promise.all(works);
}

/** Reads a HostIndex and all that it leads to (RFC 8006 §4). A fault takes out only the hosts and paths below it. */
export class TreeReader {
  readonly #faults = new Map<string, BadMetadata>();

  constructor(
    readonly links: Links,
    /** Where content comes from if the metadata does not say. */
    readonly origin: string | undefined,
    /** Told of each host as it is met, before its metadata is fetched. */
    readonly met: (host: string) => void,
  ) {}

  async read(url: string): Promise<Tree> {
    const hosts = new Map<string, Rules>();
    const [index, unknown]: [Trouble, Trouble] = [{}, {}];
    try {
      const place = await this.links.openUrl(url, "MI.HostIndex", [], (fault) => this.#note(index, fault, false));
      const matches = parseAt(HostIndex, place).hosts.map((_, at) => this.#host(inside(place, "hosts", at), unknown));
      for (const match of await all(matches)) {
        // The first that matches is used.
        if (match && !hosts.has(match.host))
          hosts.set(match.host, { ...match.rules, fault: match.rules.fault ?? index.fault });
      }
    } catch (error) {
      if (!(error instanceof BadMetadata)) throw error;
      this.#note(unknown, error, true);
    }
    return { hosts, incomplete: unknown.fault?.cause, faults: [...this.#faults.values()] };
  }

  #note(trouble: Trouble, fault: BadMetadata, missing: boolean): void {
    this.#faults.set(fault.message, fault);
    if (!trouble.fault || (missing && !trouble.fault.missing)) trouble.fault = { cause: fault.message, missing };
  }

  #open(place: Place, type: string | undefined, trouble: Trouble): Promise<Place> {
    return this.links.open(place, type, (fault) => this.#note(trouble, fault, false));
  }

  /** Gives undefined, with the fault noted, if the work meets one. */
  async #guarded<T>(trouble: Trouble, work: () => Promise<T>): Promise<T | undefined> {
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof BadMetadata) || error instanceof TooLarge) throw error;
      this.#note(trouble, error, true);
      return undefined;
    }
  }

  #host(link: Place, unknown: Trouble): Promise<{ host: string; rules: Rules } | undefined> {
    return this.#guarded(unknown, async () => {
      const trouble: Trouble = {};
      const place = await this.#open(link, "MI.HostMatch", trouble);
      const host = normaliseHost(parseAt(HostMatch, place).host) ?? "";
      this.met(host);
      const rules = await this.#level(inside(place, "host-metadata"), "MI.HostMetadata", trouble, 0);
      rules.properties.sources ??= this.#defaultSources();
      return { host, rules };
    });
  }

  #defaultSources(): string[][] {
    return this.origin ? [[this.origin]] : [];
  }

  async #level(link: Place, type: string, trouble: Trouble, depth: number): Promise<Rules> {
    const rules = await this.#guarded(trouble, async (): Promise<Rules> => {
      const place = await this.#open(link, type, trouble);
      const deepest = this.links.limits["max-depth"];
      if (depth > deepest)
        throw new BadMetadata(place.document.url, `its paths nest deeper than metadata.max-depth (${deepest})`);
      const { metadata, paths } = parseAt(Level, place);
      const generics = all(metadata.map((_, at) => this.#generic(inside(place, "metadata", at), trouble)));
      const children = all((paths ?? []).map((_, at) => this.#path(inside(place, "paths", at), depth + 1)));
      await all<unknown>([generics, children]);
      return { ...this.#combine(await generics), paths: await children };
    });
    return { ...(rules ?? { properties: {}, paths: [] }), fault: trouble.fault };
  }

  async #path(link: Place, depth: number): Promise<PathRules> {
    const trouble: Trouble = {};
    const rules = await this.#guarded(trouble, async () => {
      const place = await this.#open(link, "MI.PathMatch", trouble);
      parseAt(PathMatch, place);
      const written = parseAt(
        PatternMatch,
        await this.#open(inside(place, "path-pattern"), "MI.PatternMatch", trouble),
      );
      const level = await this.#level(inside(place, "path-metadata"), "MI.PathMetadata", trouble, depth);
      return { ...level, pattern: written.pattern, caseSensitive: written["case-sensitive"] ?? false };
    });
    // With its pattern unknown, it may be the one for any path that no earlier pattern has matched.
    return rules ?? { pattern: ANY, caseSensitive: false, properties: {}, paths: [], fault: trouble.fault };
  }

  /** Table 3 in §3.2. */
  async #generic(link: Place, trouble: Trouble): Promise<{ type: string; mandatory: boolean; reading: Reading }> {
    const place = await this.#open(link, undefined, trouble);
    // A link may lead to the wrapper, or to the bare value of the type that it names.
    const isBare = place.type !== undefined && !("generic-metadata-type" in Object(place.value));
    const bare = { "generic-metadata-type": place.type, "generic-metadata-value": place.value };
    const wrapper = parseAt(Generic, isBare ? { ...place, value: bare } : place);
    const type = wrapper["generic-metadata-type"];
    if (place.type && ![type.toLowerCase(), "mi.genericmetadata"].includes(place.type.toLowerCase()))
      throw new BadMetadata(
        place.document.url,
        `it has the type ${quote(type)}, where ${quote(place.type)} was expected`,
      );

    const { mandatory, incomprehensible } = enforcementOf(wrapper);
    const known = GENERIC_TYPES.get(type.toLowerCase());
    if (incomprehensible || !known)
      return {
        type,
        mandatory,
        reading: { unsupported: known ? "it is marked incomprehensible" : "it is not supported" },
      };
    const opened = isBare ? place : await this.#open(inside(place, "generic-metadata-value"), type, trouble);
    const value = await this.#filledIn(opened, trouble);
    return { type, mandatory, reading: parseAt(known.schemaFor(value), { ...opened, value }) };
  }

  /** A value with the objects that it links to in their places. */
  async #filledIn(place: Place, trouble: Trouble): Promise<unknown> {
    if (typeof place.value !== "object" || place.value === null || Array.isArray(place.value)) return place.value;
    const value: Record<string, unknown> = { ...place.value };
    for (const [name, type] of NESTED_TYPES) {
      const fill = async (one: Place) => this.#filledIn(await this.#open(one, type, trouble), trouble);
      const nested = value[name];
      if (isLink(nested)) value[name] = await fill(inside(place, name));
      else if (Array.isArray(nested) && nested.some((item) => typeof item === "object"))
        value[name] = await all(nested.map((_, at) => fill(inside(place, name, at))));
    }
    return value;
  }

  /** Of several of one type, the first counts (§3.3). */
  #combine(generics: { type: string; mandatory: boolean; reading: Reading }[]): Omit<Rules, "paths"> {
    const properties: Rules["properties"] = {};
    const slots = new Map<string, string | null>();
    for (const { type, mandatory, reading } of generics) {
      const slot = GENERIC_TYPES.get(type.toLowerCase())?.slot ?? type.toLowerCase();
      if (slots.has(slot)) continue;
      const unsupported = "unsupported" in reading ? reading.unsupported : undefined;
      slots.set(slot, unsupported && mandatory ? `${quote(type)} is mandatory-to-enforce, and ${unsupported}` : null);
      if (!unsupported) Object.assign(properties, reading);
    }
    if (properties.sources?.length === 0) properties.sources = this.#defaultSources();
    return { properties, unenforceable: slots.size > 0 ? [...slots] : undefined };
  }
}
