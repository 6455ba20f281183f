// Finds the literal text that every match of an expression must have, so that a search can skip most of an index.

import type { Expression } from "./expression.js";

/** Returns the one character that a set stands for when case is ignored, if there is just one. */
function foldedChar(chars: string): string | undefined {
  const folded = chars.toLowerCase();
  return folded.length === 1 || (folded.length === 2 && folded[0] === folded[1]) ? folded[0] : undefined;
}

/** One way in which a match can begin. */
interface Opening {
  /** The characters that are allowed at each position. */
  sets: string[];
  /** Whether this opening begins at the start of the subject. */
  anchored: boolean;
  /** Whether `sets` covers the whole match, so that what follows can be added. */
  whole: boolean;
}

const MOST_OPENINGS = 64;
const LONGEST_OPENING = 512;
const NOTHING: Opening = { sets: [], anchored: false, whole: true };

function extend(heads: Opening[], tails: Opening[]): Opening[] {
  if (heads.filter((head) => head.whole).length * tails.length > MOST_OPENINGS) {
    return heads.map((head) => ({ ...head, whole: false }));
  }
  return heads.flatMap((head) => {
    if (!head.whole) return [head];
    return tails.map((tail) => ({
      sets: [...head.sets, ...tail.sets],
      anchored: head.anchored || (tail.anchored && head.sets.length === 0),
      whole: tail.whole && head.sets.length < LONGEST_OPENING,
    }));
  });
}

/** Gives the openings of each item of a sequence, but takes a run of characters as one item. */
function* openingsInTurn(items: readonly Expression[]): Generator<Opening[]> {
  let sets: string[] = [];
  for (const item of items) {
    if (item.kind === "char" && sets.push(item.chars) < LONGEST_OPENING) continue;
    if (sets.length > 0) yield [{ sets, anchored: false, whole: true }];
    sets = [];
    if (item.kind !== "char") yield openings(item);
  }
  if (sets.length > 0) yield [{ sets, anchored: false, whole: true }];
}

function openings(expression: Expression): Opening[] {
  switch (expression.kind) {
    case "char":
      return [{ ...NOTHING, sets: [expression.chars] }];
    case "assertion":
      return [{ ...NOTHING, anchored: expression.at === "^" }];
    case "choice":
      return expression.options.flatMap(openings);
    case "repeat": {
      if (expression.min === 0 && expression.max !== 1) return [{ ...NOTHING, whole: false }];
      const once = openings(expression.item).map((one) => ({ ...one, whole: one.whole && expression.max === 1 }));
      return expression.min === 0 ? [NOTHING, ...once] : once;
    }
    case "sequence": {
      let heads = [NOTHING];
      for (const tails of openingsInTurn(expression.items)) {
        heads = extend(heads, tails);
        if (!heads.some((head) => head.whole)) break;
      }
      return heads;
    }
  }
}

/**
 * Returns lower-case prefixes of the path, one of which every match has, or undefined if a match can begin anywhere.
 * The subject of the match is one of `before`, followed by the path.
 */
export function pathPrefixes(expression: Expression, before: readonly string[]): string[] | undefined {
  const prefixes: string[] = [];
  for (const { sets, anchored } of openings(expression)) {
    if (!anchored) return undefined;
    for (const known of before) {
      if (![...known, "/"].every((char, at) => sets[at]?.includes(char) ?? true)) continue;
      const chars = sets.slice(known.length + 1).map(foldedChar);
      const end = chars.findIndex((char) => char === undefined || char === "?");
      prefixes.push(`/${chars.slice(0, end < 0 ? undefined : end).join("")}`);
    }
  }
  return prefixes;
}

/** Returns lower-case texts that every match holds, the longest first. */
export function requiredLiterals(expression: Expression): string[] {
  if (expression.kind === "repeat") return expression.min > 0 ? requiredLiterals(expression.item) : [];
  if (expression.kind !== "sequence") return [];
  const literals: string[] = [];
  let run = "";
  for (const item of expression.items) {
    const char = item.kind === "char" ? foldedChar(item.chars) : undefined;
    if (!char) literals.push(run, ...requiredLiterals(item));
    run = char ? run + char : "";
  }
  return [...literals, run].filter(Boolean).sort((a, b) => b.length - a.length);
}
