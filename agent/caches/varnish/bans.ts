import { withoutPort } from "../../../shared/match/url.js";
import type { Area } from "../cache.js";

/**
 * Bans on the `Cit-Key` that cit.vcl stores with each object, which is in the client's own spelling. They hold nothing
 * but letters, digits and escapes of our own making.
 */

/** Well within Varnish's default limit on one header. */
const LONGEST_REGEX = 6000;
const LONGEST_TEXT = 300;
/** A ban takes Varnish milliseconds to add, so many URLs on one host become their common prefix. */
const MOST_AREAS = 64;

const hexOf = (char: string) => char.charCodeAt(0).toString(16).padStart(2, "0");
const literal = (text: string) => text.replace(/[^a-z\d]/gi, (char) => `\\x${hexOf(char)}`);

/** Every spelling of normalised text. */
function spellings(text: string): string {
  return text.replace(/%([\dA-F]{2})|./gs, (piece, hex?: string) => {
    if (hex) return `(?:(?i:%${hex})|\\x${hex})`;
    return /[\w.~-]/.test(piece) ? `(?:${literal(piece)}|(?i:%${hexOf(piece)}))` : literal(piece);
  });
}

const cutToUnits = (text: string) => text.replace(/%[\dA-Fa-f]?$/, "");

function targetRegex(area: Area): string {
  if ("target" in area && area.target.length <= LONGEST_TEXT) return `${spellings(area.target)}(?:\\x23|$)`;
  const prefix = cutToUnits(("target" in area ? area.target : area.prefix).slice(0, LONGEST_TEXT));
  // A prefix stands for either case, and so for the escapes of either.
  return `(?i:${prefix.replace(/%[\da-f]{2}|./gis, (unit) => (/^[a-z]$/i.test(unit) ? `(?:${unit}|%[4-7]${hexOf(unit)[1]})` : spellings(unit.toUpperCase())))})`;
}

function commonPrefix(areas: Area[]): string {
  const texts = areas.map((area) => ("target" in area ? area.target : area.prefix).toLowerCase()).sort();
  const [first = "", last = ""] = [texts[0], texts.at(-1)];
  const differs = [...first].findIndex((char, at) => char !== last[at]);
  return differs < 0 ? first : first.slice(0, differs);
}

function inPieces(start: string, alternatives: string[]): string[] {
  const pieces: string[][] = [];
  let room = 0;
  for (const alternative of alternatives) {
    if (alternative.length > room) [room] = [LONGEST_REGEX - start.length, pieces.push([])];
    pieces.at(-1)?.push(alternative);
    room -= alternative.length + 1;
  }
  return pieces.map((piece) => `obj.http.Cit-Key ~ ${start}(?:${piece.join("|")})`);
}

/** Bans that cover the areas in any spelling. `ageSeconds` spares the objects that are younger than that. */
export function bansFor(areas: readonly Area[], ageSeconds: number): string[] {
  const hosts = new Set(areas.map(({ host }) => host));
  const bans = [...hosts].flatMap((host) => {
    const own = areas.filter((area) => area.host === host);
    const widened = own.length > MOST_AREAS ? [{ host, prefix: commonPrefix(own) }] : own;
    const port = host.slice(withoutPort(host).length);
    const start = `^(?i:${literal(withoutPort(host))})\\x2e?${port ? literal(port) : "(?::(?:80|443)?)?"}`;
    // A path with dot segments may lead anywhere.
    const dotted = "/(?:[^?]*/)?(?:\\x2e|(?i:%2e)){1,2}(?:[/?]|$)";
    return inPieces(start, [dotted, ...widened.map(targetRegex)]);
  });
  return ageSeconds >= 1 ? bans.map((ban) => `${ban} && obj.age >= ${Math.floor(ageSeconds)}s`) : bans;
}

/** Bans on keys exactly as they were stored. */
export function bansOnKeys(keys: readonly string[]): string[] {
  return inPieces(
    "^",
    keys.map((key) => (key.length > 1000 ? literal(key.slice(0, 1000)) : `${literal(key)}$`)),
  );
}
