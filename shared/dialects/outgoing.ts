import { isDeepStrictEqual } from "node:util";
import { quote } from "../errors.js";
import type { ErrorCode } from "../trigger/error.js";
import { type JsonObject, PROGRESS } from "./dialect.js";
import { MEDIA_PROTOCOLS } from "./draft09.js";
import { extensionNamed } from "./extensions.js";
import { type PortableExtension, type PortableSpec, type PortableTrigger, without } from "./portable.js";
import { DIALECTS } from "./table.js";

/** The editions that we send, best first. */
export const EDITIONS = ["v2", "draft09", "rfc8007"] as const;
export type EditionName = (typeof EDITIONS)[number];

export const TITLES: Record<EditionName, string> = {
  v2: "the 2nd edition of CI/T",
  draft09: "the extensions draft of RFC 8007",
  rfc8007: "RFC 8007",
};

/** The trigger cannot be sent without changing what it asks for. */
export class Inexpressible extends Error {
  constructor(
    readonly code: ErrorCode,
    cause: string,
    readonly at: { spec?: number; extension?: number },
  ) {
    super(cause);
  }
}

/** A request that creates a trigger. */
export interface Outgoing {
  body: JsonObject;
  /** How many of the original specs it is made from. */
  places: number;
  /** The places of the specs and extensions that one of the receiver's errors repeats. */
  placesIn(error: JsonObject): { specs: number[]; extensions: number[] };
}

const STATUS = ["state", "status", "errors", "errors.v2", "objects", "cancel", ...Object.keys(PROGRESS)];

/** An attribute that meant nothing where it came from must not gain a meaning on the way. */
function harmless(attributes: JsonObject, defined: readonly string[]): JsonObject {
  return without(attributes, (name) => defined.includes(name));
}

export function listAt(object: JsonObject, name: string): unknown[] {
  const list = object[name];
  return Array.isArray(list) ? list : [];
}

type Placed = { place: number; written: unknown };

function placesAmong(sent: Placed[], repeated: unknown[]): number[] {
  const found = sent.filter(({ written }) => repeated.some((one) => isDeepStrictEqual(one, written)));
  return [...new Set(found.map(({ place }) => place))];
}

const unlessEmpty = (name: string, list: unknown[]) => (list.length > 0 ? { [name]: list } : {});
const writtenOf = (sent: Placed[]) => sent.map(({ written }) => written);

function inSecondEdition(trigger: PortableTrigger): Omit<Outgoing, "places"> {
  const specs = trigger.specs.map(({ subject, type, value, attributes, place }) => ({
    place,
    written: { ...attributes, "trigger-subject": subject, "cit-spec-type": type, "cit-spec-value": value },
  }));
  const extensions = trigger.extensions.map(({ type, value, attributes, place }) => ({
    place,
    written: { ...attributes, "cit-extension-type": extensionNamed(type)?.name ?? type, "cit-extension-value": value },
  }));
  const { command, trigger: own } = trigger.unknown;
  const reserved = [...DIALECTS.v2.layout.defined.outer, "state", "errors", "objects", ...Object.keys(PROGRESS)];
  return {
    body: {
      ...harmless({ ...command, ...own }, reserved),
      action: trigger.action,
      specs: writtenOf(specs),
      ...unlessEmpty("extensions", writtenOf(extensions)),
      ...unlessEmpty("labels", trigger.labels),
      ...unlessEmpty("cdn-path", trigger.cdnPath),
    },
    placesIn: (error) => ({
      specs: placesAmong(specs, listAt(error, "specs")),
      extensions: placesAmong(extensions, listAt(error, "extensions")),
    }),
  };
}

type Item = [property: string, item: unknown];

/** A spec as the items of a command's properties, such as `content.urls`. */
function itemsOf({ subject, type, value, place }: PortableSpec, edition: EditionName): Item[] {
  const refuse = (what: string, code: ErrorCode = "espec"): never => {
    throw new Inexpressible(code, `${TITLES[edition]} cannot express ${what}`, { spec: place });
  };
  const under = (kind: string, what: string) => {
    const property = `${subject}.${kind}`;
    return DIALECTS[edition].layout.defined.inner.includes(property) ? property : refuse(`${what} for ${subject}`);
  };
  const listed = (name: string) => (Array.isArray(value[name]) ? value[name] : refuse(`a spec without ${name}`));
  const { "url-type": urlType, ...match } = value;
  if (
    !["", "published"].includes(
      String(urlType ?? "")
        .trim()
        .toLowerCase(),
    )
  )
    refuse(`the url-type ${quote(String(urlType))}`, "eunsupported");

  switch (type) {
    case "urls": {
      const property = under("urls", "URLs");
      return listed("urls").map((url) => [property, url]);
    }
    case "ccids":
      return listed("ccids").map((ccid) => [under("ccid", "CCIDs"), ccid]);
    case "uri-pattern-match":
      return [[under("patterns", "a pattern"), match]];
    case "uri-regex-match":
      return [[under("regexs", "a regex"), match]];
    case "content-objectlist":
      return listed("objects").map((object): Item => {
        const { href, type: written, ...rest } = Object(object) as JsonObject;
        const kind = String(written ?? "object")
          .trim()
          .toLowerCase();
        if (kind === "object") return [under("urls", "URLs"), href];
        const what = `an object list of the type ${quote(kind)}`;
        if (!MEDIA_PROTOCOLS.some((protocol) => protocol === kind)) refuse(what);
        return [under("playlists", what), { ...rest, playlist: href, "media-protocol": kind }];
      });
    default:
      return refuse(`a spec of the type ${quote(type)}`);
  }
}

/** Where an edition has no extensions, those that a dCDN would be free to ignore are left out. */
function commandExtensions(extensions: PortableExtension[], edition: EditionName): Placed[] {
  if (DIALECTS[edition].layout.defined.inner.includes("extensions")) {
    return extensions.map(({ type, value, attributes, place }) => ({
      place,
      written: {
        ...attributes,
        "generic-trigger-extension-type": extensionNamed(type)?.payloadType ?? type,
        "generic-trigger-extension-value": value,
      },
    }));
  }
  const needed = extensions.find(({ attributes }) => attributes["mandatory-to-enforce"] !== false);
  if (!needed) return [];
  const cause = `${TITLES[edition]} cannot express the extension ${quote(needed.type)}, which is mandatory-to-enforce`;
  throw new Inexpressible("eextension", cause, { extension: needed.place });
}

function nameOf([property, item]: Item): string {
  const { pattern, regex, playlist } = Object(item) as JsonObject;
  return `${property} ${pattern ?? regex ?? playlist ?? item}`;
}

function asCommand(trigger: PortableTrigger, edition: EditionName, triggerKey: string): Omit<Outgoing, "places"> {
  const { defined } = DIALECTS[edition].layout;
  const specs = trigger.specs.map((spec) => ({ place: spec.place, items: itemsOf(spec, edition) }));
  const extensions = commandExtensions(trigger.extensions, edition);
  const properties: Record<string, unknown[]> = {};
  for (const [property, item] of specs.flatMap(({ items }) => items)) {
    properties[property] ??= [];
    properties[property].push(item);
  }
  return {
    body: {
      ...harmless(trigger.unknown.command, [...defined.outer, ...STATUS, "trigger", "trigger.v2"]),
      [triggerKey]: {
        ...harmless(trigger.unknown.trigger, defined.inner),
        type: trigger.action,
        ...properties,
        ...unlessEmpty("extensions", writtenOf(extensions)),
      },
      "cdn-path": trigger.cdnPath,
    },
    placesIn(error) {
      const named = new Set(
        Object.keys(properties).flatMap((property) => listAt(error, property).map((item) => nameOf([property, item]))),
      );
      const found = specs.filter(({ items }) => items.some((item) => named.has(nameOf(item))));
      return {
        specs: [...new Set(found.map(({ place }) => place))],
        extensions: placesAmong(extensions, listAt(error, "extensions")),
      };
    },
  };
}

/** Throws `Inexpressible`. */
export function writeTrigger(trigger: PortableTrigger, edition: EditionName): Outgoing {
  const { triggerKey } = DIALECTS[edition].layout;
  const written = triggerKey ? asCommand(trigger, edition, triggerKey) : inSecondEdition(trigger);
  return { ...written, places: new Set(trigger.specs.map(({ place }) => place)).size };
}
