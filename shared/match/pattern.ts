// Parses the URI patterns of triggers and metadata, and turns those of triggers into expressions for one host.

import { domainToASCII } from "node:url";
import { charWhere, choice, END, type Expression, ExpressionError, literal, START, sequence } from "./expression.js";
import { isWildcard } from "./hosts.js";
import { normaliseEscapes, normaliseHost, removeDotSegments } from "./url.js";

/**
 * A URI pattern (CI/T §4.1.2.6), normalised like a URL. In `text` the wildcards are written as `ANY` and `ONE`, which
 * no normalised URL holds, so every other character is a literal.
 */
export interface Pattern {
  /** The part of a URL that `text` starts at. */
  from: "scheme" | "host" | "path";
  text: string;
  /** The host, where the pattern names one without a wildcard. */
  host?: string;
}

/** This character stands for the wildcard `*` in a parsed pattern. */
export const ANY = "∗";
/** This character stands for the wildcard `?` in a parsed pattern. */
export const ONE = "¿";
const WILDCARD = /[∗¿]/;

function markWildcards(written: string): string {
  return written.replace(/\$.?|[*?∗¿]/gs, (piece, at: number) => {
    if (piece === "*") return ANY;
    if (piece === "?") return ONE;
    if (piece[0] !== "$") return normaliseEscapes(piece);
    if (/^\$[$*?]$/.test(piece)) return piece.slice(1);
    throw new ExpressionError(`a "$" must be followed by "$", "*" or "?" (at character ${at + 1})`);
  });
}

function normaliseLiterals(text: string): string {
  return text.replace(/[^∗¿]+/g, normaliseEscapes);
}

function normaliseTarget(target: string): string {
  const [, path = "", query = ""] = /^([^?]*)(.*)$/.exec(normaliseLiterals(target)) ?? [];
  return removeDotSegments(path || "/") + query;
}

/** Parses a pattern of RFC 8006 §4.1.5, which sees the path alone, into the form of `Pattern.text`. */
export function parsePathPattern(written: string): string {
  return normaliseLiterals(markWildcards(written.trim()));
}

/** Parses a trigger's URI pattern. It throws `ExpressionError`. */
export function parsePattern(written: string): Pattern {
  const text = markWildcards(written.trim()).replace(/#.*/s, "");
  if (text.startsWith("/")) return { from: "path", text: normaliseTarget(text) };

  const [, authority, target = ""] = /^(?:https?|http[∗¿]|https¿|∗):\/\/([^/?]*)(.*)$/is.exec(text) ?? [];
  if (authority === undefined) {
    if (text.startsWith(ANY)) return { from: "scheme", text: normaliseLiterals(text) };
    throw new ExpressionError('it must match the whole URL, so it must start with "http://", "https://", "/" or "*"');
  }
  if (!WILDCARD.test(authority)) {
    const host = normaliseHost(authority);
    if (!host) throw new ExpressionError("it has no valid host");
    return { from: "host", text: host + normaliseTarget(target), host };
  }
  const labels = authority.replace(/\.?(?::(?:80|443))?$/, "").split(".");
  const toAscii = (label: string) => (WILDCARD.test(label) || !/[^!-~]/.test(label) ? label : domainToASCII(label));
  const hosts = normaliseLiterals(labels.map(toAscii).join("."));
  if (target) return { from: "host", text: hosts + normaliseTarget(target) };
  // With no path, "https://*.example.com" is the root of those hosts, and "https://*" is everything.
  return { from: "host", text: hosts.endsWith(ANY) ? hosts : `${hosts}/` };
}

/**
 * Returns the positions in `text` that can be reached by matching `known`, which is the part of the URL before its
 * path. If `known` has a wildcard host, its star stands for any characters of a name.
 */
function positionsAfter(text: string, known: string): number[] {
  let positions = new Set([0]);
  const skipStars = () => {
    for (const position of positions) if (text[position] === ANY) positions.add(position + 1);
  };
  for (const char of known) {
    skipStars();
    const next = new Set<number>();
    for (const position of positions) {
      if (char === "*") {
        if (text[position] === ANY) next.add(position);
        for (let at = position; at < text.length && !"/:".includes(text.charAt(at)); at++) next.add(at + 1);
      } else if (text[position] === ANY) next.add(position);
      else if (text[position]?.toLowerCase() === char || (text[position] === ONE && char !== "/"))
        next.add(position + 1);
    }
    positions = next;
  }
  skipStars();
  return [...positions];
}

const HEX_DIGIT = charWhere((char) => /[\dA-F]/.test(char));
const TRIPLET = sequence([literal("%", true), HEX_DIGIT, HEX_DIGIT]);
const unitExcept = (chars: string) => choice([charWhere((char) => char !== "%" && !chars.includes(char)), TRIPLET]);
const manyOf = (item: Expression): Expression => ({ kind: "repeat", item, min: 0, max: Number.POSITIVE_INFINITY });
const PCHAR = unitExcept("/?");
const ANY_IN_PATH = manyOf(unitExcept("?"));
const ANY_IN_QUERY = manyOf(unitExcept(""));

interface Flags {
  caseSensitive: boolean;
  anyCharacter?: boolean;
}

function targetExpression(text: string, { caseSensitive, anyCharacter }: Flags): Expression {
  const queryAt = text.indexOf("?");
  const items = Array.from(text.matchAll(/[∗¿]|[^∗¿]+/g), ({ 0: piece, index }) => {
    if (piece === ONE) return anyCharacter ? unitExcept("") : PCHAR;
    if (piece === ANY) return anyCharacter || (queryAt >= 0 && index > queryAt) ? ANY_IN_QUERY : ANY_IN_PATH;
    return literal(piece, caseSensitive);
  });
  return sequence([START, ...items, END]);
}

/**
 * Returns what can be left of a pattern once it has matched the scheme and this host. The path and query must match one
 * of these rests.
 */
export function restsOnHost(pattern: Pattern, host: string): string[] {
  // A pattern that names one host is searched under that name, and not under a wildcard that covers it.
  if (pattern.host && isWildcard(host)) return [];
  const before = { scheme: [`http://${host}`, `https://${host}`], host: [host], path: [""] }[pattern.from];
  const rests = [...new Set(before.flatMap((known) => positionsAfter(pattern.text, known)))]
    .sort((a, b) => a - b)
    .map((position) => pattern.text.slice(position))
    .filter((rest) => rest.startsWith("/") || rest.startsWith(ANY));
  // The last star that was reached can match whatever was left of the pattern before it.
  const widest = rests.findLastIndex((rest) => rest.startsWith(ANY));
  return rests.slice(Math.max(widest, 0)).filter((rest, at, all) => at === 0 || all[0] !== ANY + rest);
}

/** Gives the lower-case prefix, if the rests ask for no more than that a path begins with it in any case. */
export function onlyPrefixOf(rests: readonly string[]): string | undefined {
  return rests.length === 1 ? /^([^∗¿?]+)∗$/.exec(rests[0] ?? "")?.[1]?.toLowerCase() : undefined;
}

/** Makes the expression that matches a path and query against any of the rests from `restsOnHost`. */
export function expressionOf(rests: readonly string[], flags: Flags): Expression {
  return choice(rests.map((rest) => targetExpression(rest, flags)));
}
