import { basename } from "node:path";
import { z } from "zod";
import { messageOf, quote } from "../../shared/errors.js";
import { shapeOf } from "../../shared/json.js";
import { formatUrl, parseUrl, resolveUrl } from "../../shared/match/url.js";
import { parseOr } from "../../shared/schema-faults.js";
import type { Document } from "../store/metadata.js";
import { isFile } from "./fetcher.js";
import type { MetadataSettings } from "./settings.js";

const DEEPEST_JSON = 200;
const BYTES_PER_VALUE = 16;

/** What is wrong with the metadata at a URL. */
export class BadMetadata extends Error {
  constructor(
    readonly url: string,
    readonly detail: string,
  ) {
    // Where the operator keeps a file is no uCDN's business, and a query may hold a secret.
    super(`${isFile(url) ? decodeURIComponent(basename(url)) : url.replace(/\?.*/, "?…")}: ${detail}`);
  }
}

/** The tree as a whole is over a limit, so no part of it is used. */
export class TooLarge extends BadMetadata {}

/** Gives a document, with the cause if it is stale and cannot be revalidated. Throws `BadMetadata` if there is none. */
export type Load = (url: string, type: string | undefined) => Promise<{ document: Document; stale?: BadMetadata }>;

/** A value of the tree, and where it stands. */
export interface Place {
  value: unknown;
  document: Pick<Document, "url" | "base">;
  at: PropertyKey[];
  /** The URLs of the links that have led here. */
  trail: string[];
  /** The payload type of the document that it is, if a link or a Content-Type has said. */
  type?: string;
}

export function inside(place: Place, ...steps: PropertyKey[]): Place {
  const value = steps.reduce((outer, step) => Object(outer)[step], place.value);
  return { ...place, value, at: [...place.at, ...steps], type: undefined };
}

export function parseAt<Schema extends z.ZodType>(schema: Schema, { value, document, at }: Place): z.output<Schema> {
  return parseOr(schema, value, (faults) => new BadMetadata(document.url, faults), at);
}

/** RFC 8006 §4.3.1 */
const Link = z.object({ href: z.string(), type: z.string().trim().nullish() });

export const isLink = (value: unknown) => typeof value === "object" && value !== null && "href" in value;

function targetOf(href: string, { url, base }: Place["document"]): string {
  try {
    if (isFile(base) && !/^[a-z][a-z\d+.-]*:/i.test(href.trim())) return new URL(href, base).href;
    const target = resolveUrl(href, isFile(base) ? undefined : parseUrl(base));
    if (target) return formatUrl(target);
  } catch {
    // As for another scheme.
  }
  throw new BadMetadata(url, `the link ${quote(href)} is not an http or https URL`);
}

/** Follows the links of one reading of a tree, with the checks of §4.3.1.1 and within the limits. */
export class Links {
  readonly #parsed = new Map<string, unknown>();
  #bytes = 0;
  #values = 0;

  constructor(
    readonly load: Load,
    readonly limits: MetadataSettings,
    /** Told of each host that one of the operator's own files links to. */
    readonly vouched: (host: string) => void,
  ) {}

  /** The object that stands at a place, or that its link leads to. */
  async open(place: Place, wanted: string | undefined, onStale: (fault: BadMetadata) => void): Promise<Place> {
    if (!isLink(place.value)) return place;
    const link = parseAt(Link, place);
    const from = place.document.url;
    if (wanted && link.type && link.type.toLowerCase() !== wanted.toLowerCase())
      throw new BadMetadata(
        from,
        `the link to ${quote(link.href)} has the type ${quote(link.type)}, where ${wanted} belongs`,
      );
    const url = targetOf(link.href, place.document);
    if (place.trail.includes(url)) throw new BadMetadata(from, `its link to ${url} is circular`);
    if (isFile(from) && !isFile(url)) this.vouched(parseUrl(url).authority);
    return this.openUrl(url, wanted ?? link.type ?? undefined, place.trail, onStale);
  }

  async openUrl(
    url: string,
    wanted: string | undefined,
    trail: string[],
    onStale: (fault: BadMetadata) => void,
  ): Promise<Place> {
    const { "max-documents": mostDocuments, "max-size": mostBytes, "max-depth": deepest } = this.limits;
    if (trail.length > 4 * deepest) throw new BadMetadata(url, "too many links have led here");
    if (!this.#parsed.has(url)) this.#parsed.set(url, undefined);
    if (this.#parsed.size > mostDocuments)
      throw new TooLarge(url, `the tree links to more than metadata.max-documents (${mostDocuments}) documents`);
    const { document, stale } = await this.load(url, wanted);
    if (stale) onStale(stale);
    // A document counts each time that it is linked to, since each node holds the tree with its links filled in.
    this.#bytes += document.text.length;
    if (this.#bytes > mostBytes)
      throw new TooLarge(url, `with it, the tree is larger than metadata.max-size (${mostBytes} bytes)`);
    // RFC 8006 registers no payload type for the wrapper, but servers use this one.
    const served = document.type === "mi.genericmetadata" ? undefined : document.type;
    if (wanted && served && served !== wanted.toLowerCase())
      throw new BadMetadata(url, `it has the payload type ${quote(served)}, where ${wanted} was expected`);
    const place = { value: this.#json(document), document, at: [], trail: [...trail, url], type: wanted ?? served };
    return this.open(place, wanted, onStale);
  }

  #json({ url, text }: Document): unknown {
    let value = this.#parsed.get(url);
    if (value !== undefined) return value;
    if (text.trim() === "") throw new BadMetadata(url, "it is empty");
    const { depth, values } = shapeOf(text);
    if (depth > DEEPEST_JSON) throw new BadMetadata(url, `it nests more than ${DEEPEST_JSON} deep`);
    this.#values += values;
    if (this.#values > this.limits["max-size"] / BYTES_PER_VALUE)
      throw new TooLarge(
        url,
        `with it, the tree has more than one JSON value to ${BYTES_PER_VALUE} bytes of metadata.max-size`,
      );
    try {
      value = JSON.parse(text);
    } catch (error) {
      // The parser quotes the text, which may be the answer of a server that the uCDN is not meant to read.
      throw new BadMetadata(url, `it is not valid JSON${/ at position \d+/.exec(messageOf(error))?.[0] ?? ""}`);
    }
    this.#parsed.set(url, value);
    return value;
  }
}
