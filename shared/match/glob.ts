import { ANY, ONE } from "./pattern.js";

/** Path patterns, as `parsePathPattern` gives them. Metadata can hold thousands, so they are not compiled for re2. */

/** What stands before the first wildcard, in lower case. */
export function literalPrefix(pattern: string): string {
  return (pattern.split(/[∗¿]/, 1)[0] ?? "").toLowerCase();
}

/** The text that the wildcards match, each as little as it can; undefined if the pattern does not match the path. */
export function wildcardText(pattern: string, path: string, caseSensitive: boolean): string | undefined {
  const unitAt = (place: number) => (path[place] === "%" ? 3 : 1);
  /** Where in the path each character of the pattern begins to match. */
  const begins: number[] = [];
  let star: { at: number; upTo: number } | undefined;
  for (let [at, place] = [0, 0]; ; ) {
    begins[at] = place;
    const [wanted, char] = [pattern[at], path[place]];
    if (wanted === undefined && char === undefined) break;
    if (wanted === ANY) {
      if (at === pattern.length - 1) place = path.length;
      star = { at: at++, upTo: place };
    } else if (wanted === ONE && char !== undefined && char !== "/") {
      [at, place] = [at + 1, place + unitAt(place)];
    } else if (wanted === char || (!caseSensitive && wanted?.toLowerCase() === char?.toLowerCase())) {
      [at, place] = [at + 1, place + 1];
    } else if (star && star.upTo < path.length) {
      star.upTo += unitAt(star.upTo);
      [at, place] = [star.at + 1, star.upTo];
    } else {
      return undefined;
    }
  }
  let text = "";
  for (let at = 0; at < pattern.length; at++)
    if (pattern[at] === ANY || pattern[at] === ONE) text += path.slice(begins[at], begins[at + 1]);
  return text;
}

interface Glob {
  pattern: string;
  caseSensitive: boolean;
}

const FEW = 8;

/** For each long list: the places of its patterns by their literal prefixes, and the lengths that those have. */
const indexes = new WeakMap<readonly Glob[], { places: Map<string, number[]>; lengths: number[] }>();

function indexOf(globs: readonly Glob[]) {
  const known = indexes.get(globs);
  if (known) return known;
  const places = new Map<string, number[]>();
  for (const [place, { pattern }] of globs.entries()) {
    const prefix = literalPrefix(pattern);
    if (!places.get(prefix)?.push(place)) places.set(prefix, [place]);
  }
  const index = { places, lengths: [...new Set([...places.keys()].map(({ length }) => length))] };
  indexes.set(globs, index);
  return index;
}

/** The list must not change afterwards. */
export function firstMatch<Item extends Glob>(globs: readonly Item[], path: string): Item | undefined {
  const matches = (glob: Glob | undefined) =>
    glob && wildcardText(glob.pattern, path, glob.caseSensitive) !== undefined;
  if (globs.length <= FEW) return globs.find(matches);
  const [{ places, lengths }, folded] = [indexOf(globs), path.toLowerCase()];
  const firsts = lengths.map((length) => places.get(folded.slice(0, length))?.find((place) => matches(globs[place])));
  return globs[Math.min(...firsts.filter((place) => place !== undefined))];
}
