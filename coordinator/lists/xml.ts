import { stringToMpdXml, type XmlNode } from "mpd-parser";
import sax from "sax";
import { quote } from "../../shared/errors.js";
import { ListError, refuseImpostor } from "./format.js";

/** An element's name is without its prefix, and children from other namespaces are left out. */
export interface Element {
  name: string;
  line: number | undefined;
  attributes: Map<string, string>;
  children: Element[];
  text: string;
}

const DEEPEST = 64;
const LITERAL_OR_AMPERSAND =
  /<!\[CDATA\[[\s\S]*?(?:\]\]>|$)|<!--[\s\S]*?(?:-->|$)|&(?!(?:amp|lt|gt|quot|apos|#\d+|#x[\da-fA-F]+);)/g;
const ELEMENT = 1;

const keepingLines = (text: string) => text.replace(/[^\n]/g, "");

/** mpd-parser's reader passes over faults, and so would take half a manifest for the whole. */
function checkWellFormed(xml: string): void {
  const parser = sax.parser(true);
  let depth = 0;
  const fail = (cause: string) => {
    throw new ListError(`it is not well-formed XML: ${cause}`, parser.line + 1);
  };
  parser.onerror = (error) => fail(error.message.split("\n")[0]?.toLowerCase() ?? "");
  parser.onopentag = () => ++depth > DEEPEST && fail(`its elements nest more than ${DEEPEST} deep`);
  parser.onclosetag = () => depth--;
  parser.write(xml.slice(0, -"</MPD>".length));
  if (depth > 1) fail("it ends before its elements are closed");
  parser.write("</MPD>").close();
}

/**
 * The reader meets a few faults that the check lets through, such as a repeated attribute. It tells of some only on
 * the console, where a uCDN's text would stand among the lines of our log.
 */
function parse(xml: string): XmlNode {
  const { error, warn } = console;
  let complaint: string | undefined;
  Object.assign(console, { error: (text: unknown) => (complaint ??= String(text)), warn: () => {} });
  try {
    const root = stringToMpdXml(xml);
    if (complaint === undefined) return root;
  } catch {
    // Its own error names no cause.
  } finally {
    Object.assign(console, { error, warn });
  }
  const cause = /\t(.*)/.exec(complaint ?? "")?.[1]?.trim();
  const line = /#\[line:(\d+)/.exec(complaint ?? "")?.[1];
  throw new ListError(`it is not well-formed XML${cause ? `: ${quote(cause)}` : ""}`, line ? Number(line) : undefined);
}

function convert(node: XmlNode, isWrapper = false): Element {
  const children: Element[] = [];
  for (let child = node.firstChild; child; child = child.nextSibling) {
    const isForeign =
      !isWrapper && child.prefix && child.prefix !== node.prefix && child.namespaceURI !== node.namespaceURI;
    if (child.nodeType === ELEMENT && !isForeign) children.push(convert(child));
  }
  const attributes = new Map<string, string>();
  for (const { name, value } of Array.from(node.attributes)) {
    attributes.set(name.endsWith(":href") ? "xlink:href" : name, value.trim());
  }
  const text = children.length === 0 ? node.textContent.trim() : "";
  return { name: node.localName, line: node.lineNumber, attributes, children, text };
}

/** The top-level elements. A remote part of an MPD may have several. No entity is ever expanded. */
export function readXml(text: string, expected: string): Element[] {
  refuseImpostor(text, expected);
  const plain = text.replace(/\r\n?/g, "\n").replace(/\0{1,8}$/, "");
  const entity = plain.indexOf("<!ENTITY");
  if (entity >= 0)
    throw new ListError("it declares XML entities, which are not allowed", plain.slice(0, entity).split("\n").length);
  // Packagers often leave the "&" of a query unescaped, and players accept that.
  const body = plain
    .replace(/<\?xml[^<>]*>|<!DOCTYPE[^<>]*>/gi, keepingLines)
    .replace(LITERAL_OR_AMPERSAND, (found) =>
      found === "&" ? "&amp;" : found.startsWith("<!--") && found.endsWith("-->") ? keepingLines(found) : found,
    );
  // The reader takes no root but a plain MPD, so every document gets one around it.
  const xml = `<MPD>${body}</MPD>`;
  checkWellFormed(xml);
  return convert(parse(xml), true).children;
}

export function readXmlRoot(text: string, name: string, expected: string): Element {
  const [root] = readXml(text, expected);
  if (root?.name === name) return root;
  throw new ListError(
    `it ${root ? `starts with <${root.name}>` : "is not XML"}, where ${expected} was expected`,
    root?.line ?? 1,
  );
}

export function childrenNamed(parent: Element | undefined, name: string): Element[] {
  return parent?.children.filter((child) => child.name === name) ?? [];
}

export function badAttribute(element: Element, name: string, expected: string): ListError {
  const value = element.attributes.get(name);
  const fault = value === undefined ? "is missing" : `is ${quote(value)}, which is not ${expected}`;
  return new ListError(`${element.name}@${name} ${fault}`, element.line);
}

/** Times pass 2^53, so all arithmetic on them is in BigInt. */
export function integer(element: Element | undefined, name: string): bigint | undefined {
  const text = element?.attributes.get(name);
  if (!element || !text) return undefined;
  const digits = /^\+?(-?\d{1,24})(?:\.0*)?$/.exec(text)?.[1];
  if (digits === undefined) throw badAttribute(element, name, "a whole number");
  return BigInt(digits);
}
