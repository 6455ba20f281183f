import CachePolicy from "http-cache-semantics";
import type { Headers } from "../../../shared/source/client.js";
import { whyNotStored } from "../through.js";

const HOP_BY_HOP = [
  "connection",
  "keep-alive",
  "proxy-authenticate",
  "proxy-authorization",
  "proxy-connection",
  "te",
  "trailer",
  "transfer-encoding",
  "upgrade",
];

/** The cache answers these itself. A client may not make it revalidate, nor make it serve what is stale. */
const NOT_FORWARDED = [
  "host",
  "range",
  "if-range",
  "if-match",
  "if-none-match",
  "if-modified-since",
  "if-unmodified-since",
  "cache-control",
  "pragma",
  "content-length",
  "expect",
];

export function endToEnd(headers: Headers, alsoDropped: readonly string[] = []): Headers {
  const named = String(headers.connection)
    .toLowerCase()
    .split(/\s*,\s*/);
  const dropped = (name: string) => HOP_BY_HOP.includes(name) || named.includes(name) || alsoDropped.includes(name);
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !dropped(name)));
}

export function forwarded(client: Headers): Headers {
  return endToEnd(client, NOT_FORWARDED);
}

/** The request headers that select one representation (RFC 9111 §4.1), each with its value or null. */
export type Variant = [name: string, value: string | null][];

function varied(request: Headers, name: string): string | null {
  return Object.hasOwn(request, name) ? String(request[name]).replace(/\s*,\s*/g, ",") : null;
}

export function variantOf(request: Headers, response: Headers): Variant {
  const names =
    String(response.vary ?? "")
      .toLowerCase()
      .match(/[^\s,]+/g) ?? [];
  return names.map((name) => [name, varied(request, name)]);
}

export function selects(variant: Variant, request: Headers): boolean {
  return variant.every(([name, value]) => varied(request, name) === value);
}

/** In milliseconds since the epoch. */
export interface Freshness {
  /** When the response left the origin, as far as `Age` tells. */
  bornAt: number;
  freshUntil: number;
}

/** How long a response is fresh, or why it is not to be stored (RFC 9111 §3, §4.2). */
export function judge(request: Headers, status: number, response: Headers): Freshness | { refusal: string } {
  const joined = Object.entries(response).map(([name, value]) => [name, String(value)]);
  const headers: Record<string, string> = Object.fromEntries(joined);
  headers["cache-control"] &&= headers["cache-control"].toLowerCase();
  const policy = new CachePolicy({ method: "GET", headers: request }, { status, headers }, { shared: true });
  const forbidden = !policy.storable() || response["set-cookie"] || headers.vary?.includes("*");
  const lifetime = policy.maxAge() - policy.age();
  if (forbidden) return { refusal: whyNotStored(response) ?? "a shared cache may not store it" };
  if (lifetime <= 0 && !(status === 200 && (response.etag || response["last-modified"]))) {
    return { refusal: "the origin gave it neither a lifetime nor an ETag or Last-Modified" };
  }
  const now = Date.now();
  return { bornAt: now - policy.age() * 1000, freshUntil: now + lifetime * 1000 };
}

export function conditions(stored: Headers): Headers {
  return { "if-none-match": stored.etag, "if-modified-since": stored["last-modified"] };
}

/** RFC 9111 §3.2 */
export function updatedBy304(stored: Headers, notModified: Headers): Headers {
  return {
    ...endToEnd(stored, ["age"]),
    ...endToEnd(notModified, ["content-length", "content-encoding", "content-range"]),
  };
}
