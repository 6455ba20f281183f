import { joined } from "../chunks.js";

/**
 * A regular expression over normalised URLs, which hold printable ASCII only. Patterns and regexes are both
 * parsed into this form, so a uCDN's own text never reaches the regex engine.
 */
export type Expression =
  /** A `char` matches one character out of `chars`, which is sorted and has no repeats. */
  | { kind: "char"; chars: string }
  | { kind: "sequence"; items: Expression[] }
  | { kind: "choice"; options: Expression[] }
  | { kind: "repeat"; item: Expression; min: number; max: number }
  | { kind: "assertion"; at: "^" | "$" | "\\b" | "\\B" };

/** A pattern or regex cannot be run, either because it is `malformed` or because it is valid but `too-large`. */
export class ExpressionError extends Error {
  constructor(
    message: string,
    readonly kind: "malformed" | "too-large" = "malformed",
  ) {
    super(message);
  }
}

const PRINTABLE = Array.from({ length: 0x7f - 0x21 }, (_, offset) => String.fromCharCode(0x21 + offset));

export const START: Expression = { kind: "assertion", at: "^" };
export const END: Expression = { kind: "assertion", at: "$" };

export function charWhere(test: (char: string) => boolean): Expression {
  return { kind: "char", chars: PRINTABLE.filter(test).join("") };
}

export function sequence(items: Expression[]): Expression {
  return { kind: "sequence", items: joined(items.map((item) => (item.kind === "sequence" ? item.items : [item]))) };
}

export function choice(options: Expression[]): Expression {
  const [only] = options;
  return only && options.length === 1 ? only : { kind: "choice", options };
}

/** Makes an expression that matches `text`, which must be normalised already. */
export function literal(text: string, caseSensitive: boolean): Expression {
  const spellings = (char: string) =>
    caseSensitive || !/[a-z]/i.test(char) ? char : char.toUpperCase() + char.toLowerCase();
  return { kind: "sequence", items: Array.from(text, (char) => ({ kind: "char", chars: spellings(char) })) };
}

/** Estimates the number of instructions in an expression's program, and so the cost of compiling and running it. */
export function sizeOf(expression: Expression): number {
  const sum = (items: Expression[]) => items.reduce((size, item) => size + sizeOf(item), 0);
  if (expression.kind === "sequence") return sum(expression.items);
  if (expression.kind === "choice") return sum(expression.options) + expression.options.length;
  if (expression.kind !== "repeat") return 1;
  return 1 + sizeOf(expression.item) * Math.max(1, Number.isFinite(expression.max) ? expression.max : expression.min);
}

/** The sources of single characters, and of letters in both cases, of which patterns mostly consist. */
const shortSources = new Map<string, string>();

function charSource(chars: string): string {
  const source = shortSources.get(chars) ?? classOf(chars);
  if (chars.length <= 2) shortSources.set(chars, source);
  return source;
}

function classOf(chars: string): string {
  if (chars === "") return "[^\\s\\S]";
  const hex = (code: number) => `\\x${code.toString(16)}`;
  const ranges: [number, number][] = [];
  for (const char of chars) {
    const code = char.charCodeAt(0);
    const last = ranges.at(-1);
    if (last?.[1] === code - 1) last[1] = code;
    else ranges.push([code, code]);
  }
  return `[${ranges.map(([from, to]) => (from === to ? hex(from) : `${hex(from)}-${hex(to)}`)).join("")}]`;
}

/**
 * Writes an expression in re2's syntax. Nothing in it matches a line break, so it can run over many URLs at once, one
 * to a line.
 */
export function sourceOf(expression: Expression): string {
  switch (expression.kind) {
    case "char":
      return charSource(expression.chars);
    case "sequence":
      return expression.items.map(sourceOf).join("");
    case "choice":
      return `(?:${expression.options.map(sourceOf).join("|")})`;
    case "repeat":
      return `(?:${sourceOf(expression.item)}){${expression.min},${Number.isFinite(expression.max) ? expression.max : ""}}`;
    case "assertion":
      return expression.at;
  }
}
