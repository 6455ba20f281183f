import { ANY, ONE, parsePattern } from "../match/pattern.js";
import type { JsonObject } from "./dialect.js";
import { patternOf2014 } from "./draft03.js";
import type { GenericSpec } from "./specs.js";
import { DIALECTS, type DialectName } from "./table.js";

/** A spec with its value as the 2nd edition writes it. */
export interface PortableSpec {
  subject: string;
  type: string;
  value: JsonObject;
  /** The other attributes of its wrapper. */
  attributes: JsonObject;
  /** The place of the spec that it was made from. */
  place: number;
}

export interface PortableExtension {
  type: string;
  value: unknown;
  /** The other attributes of its wrapper, the enforcement flags among them. */
  attributes: JsonObject;
  place: number;
}

/** A trigger's JSON, free of the edition that it came in. Nothing in it has to be understood. */
export interface PortableTrigger {
  action: string;
  specs: PortableSpec[];
  extensions: PortableExtension[];
  cdnPath: string[];
  labels: string[];
  /** The attributes that its edition does not define: those of the trigger, and those of the command around it. */
  unknown: { trigger: JsonObject; command: JsonObject };
}

const WRAPPER = /^(?:trigger-subject|(?:cit|generic-trigger)-(?:spec|extension)-(?:type|value))$/;

export function without(object: JsonObject, isLeftOut: (name: string) => boolean): JsonObject {
  return Object.fromEntries(Object.entries(object).filter(([name]) => !isLeftOut(name)));
}

function wrapperAttributes(document: JsonObject, valueAt: PropertyKey[]): JsonObject {
  const wrapper = valueAt.slice(0, -1).reduce((outer, step) => outer[String(step)] as JsonObject, document);
  return without(wrapper, (name) => WRAPPER.test(name));
}

export function escapeRegex(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
}

/** The wildcards of 2014 also match "/" and the start of a query. Where that can matter, only a regex says the same. */
function searchOf2014({ pattern: written, ...flags }: JsonObject, command: JsonObject) {
  const pattern = patternOf2014(String(written), command);
  const { from, text } = parsePattern(pattern);
  if (!text.includes(ONE) && !(flags["match-query-string"] && text.includes(ANY)))
    return { type: "uri-pattern-match", value: { pattern, ...flags } };
  const start = { scheme: "^(https?://)?", host: "^https?://", path: "^https?://[^/]+" }[from];
  const rest = escapeRegex(text).replaceAll(ANY, ".*").replaceAll(ONE, "([^%]|%..)");
  return { type: "uri-regex-match", value: { regex: `${start}${rest}$`, ...flags } };
}

function modernise({ type, value }: GenericSpec, dialect: DialectName, document: JsonObject) {
  const object = value as JsonObject;
  if (dialect === "v2") return { type: type.trim().toLowerCase(), value: object };
  if (type === "urls") return { type, value: { urls: value } };
  if (type === "uri-pattern-match" && dialect === "draft03") return searchOf2014(object, document);
  if (type !== "content-objectlist") return { type, value: object };
  const { playlist: href, "media-protocol": protocol, ...rest } = object;
  return { type, value: { objects: [{ ...rest, href, type: String(protocol).trim().toLowerCase() }] } };
}

/** Throws `MalformedTrigger`. */
export function toPortable(dialect: DialectName, body: JsonObject): PortableTrigger {
  const { generic, document, labels } = DIALECTS[dialect].read(body);
  const { triggerKey, defined } = DIALECTS[dialect].layout;
  const outer = without(document, (name) => defined.outer.includes(name));
  const inner = triggerKey && without(document[triggerKey] as JsonObject, (name) => defined.inner.includes(name));
  return {
    action: generic.action,
    specs: generic.specs.map((spec, place) => ({
      subject: spec.subject.trim().toLowerCase(),
      ...modernise(spec, dialect, document),
      attributes: triggerKey ? {} : wrapperAttributes(document, spec.at),
      place,
    })),
    extensions: generic.extensions.map(({ type, value, at }, place) => ({
      type,
      value,
      attributes: wrapperAttributes(document, at),
      place,
    })),
    cdnPath: generic.cdnPath,
    labels,
    unknown: inner ? { trigger: inner, command: outer } : { trigger: outer, command: {} },
  };
}
