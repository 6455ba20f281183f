/** An object that Varnish has stored. `host` and `target` are its key's own bytes, read as Latin-1. */
export interface Fill {
  vxid: number;
  host: string;
  target: string;
  /** The same for a fill that replaces it: its hash, and the request headers that it varies by. */
  variant: string;
  size: number;
  /** In milliseconds since the epoch. */
  began: number;
}

export type LogEvent =
  | { kind: "fill"; fill: Fill }
  /** An answer that was not stored has taken the place of this variant. */
  | { kind: "displaced"; variant: string }
  | { kind: "removed"; vxid: number }
  | { kind: "mark"; text: string }
  /** Varnish has started, with nothing in its cache. */
  | { kind: "start" }
  /** Something may have been stored that cannot be named. */
  | { kind: "unknown" }
  /** Something has been stored without passing through cit.vcl. */
  | { kind: "unmarked" };

/** The records from which a fill is read. */
export const FETCH_TAGS = ["Begin", "BereqURL", "BereqHeader", "VCL_Log", "TTL", "Length", "BereqAcct"];

/** What `varnishlog -g raw` is asked for. A fetch is taken to end at `BereqAcct`, since every hit has an `End` too. */
export const LOG_FILTER = [
  ...["-i", "BereqAcct,BereqURL,BereqHeader,BereqUnset,TTL,Length,FetchError,ExpBan,Storage"],
  ...[
    "Begin:^bereq",
    "Link:^bereq \\d+ retry",
    "Timestamp:^Start",
    "VCL_Log:^cit-",
    "CLI:^Rd start",
    "ExpKill:^(EXP_Expired|LRU) ",
    "VCL_return:^(abandon|retry|fail)",
  ].flatMap((one) => ["-I", one]),
  ...["BerespHeader", "BerespUnset"].flatMap((tag) => ["-I", `${tag}:(?i)^vary:`]),
];

/** With `vsl_reclen` at its most, a record of this length has been cut. */
const LONGEST_RECORD = 4083;
const RECORD = /^ *(\d+) (\w+) +([bc-]) ?(.*)$/s;
const EARLY_REMOVALS_KEPT = 10_000;

interface Fetch {
  passed: boolean;
  began: number;
  target?: string;
  host?: string;
  headers: Map<string, string>;
  vary: string[];
  hash?: string;
  cacheable?: boolean;
  size?: number;
  failed?: boolean;
}

function newFetch({ passed, host, target }: Pick<Fetch, "passed" | "host" | "target">): Fetch {
  return { passed, host, target, began: 0, headers: new Map(), vary: [] };
}

/** The hash of the key that a variant is stored under. */
export function hashOf(variant: string): string {
  return JSON.parse(variant)[0];
}

function note(fetch: Fetch, tag: string, data: string): void {
  const colon = data.indexOf(":");
  const [name, value] = [data.slice(0, colon).toLowerCase(), data.slice(colon + 1).trim()];
  if (tag === "Timestamp") fetch.began ||= Number.parseFloat(value) * 1000;
  // The first URL and Host are those that were hashed; vcl_backend_fetch may change them for the origin.
  else if (tag === "BereqURL") fetch.target ??= data;
  else if (tag === "BereqHeader" && fetch.headers.set(name, value) && name === "host") fetch.host ??= value;
  else if (tag === "BereqUnset") fetch.headers.delete(name);
  else if (tag === "BerespHeader") fetch.vary.push(value);
  else if (tag === "BerespUnset") fetch.vary = fetch.vary.filter((one) => one !== value);
  else if (tag === "VCL_Log") fetch.hash = data.slice("cit-fill ".length);
  // An error before the origin's headers has been got over: Varnish tries again if a kept connection has closed.
  else if (tag === "TTL") Object.assign(fetch, { cacheable: data.endsWith(" cacheable"), failed: false });
  else if (tag === "Length") fetch.size = Number(data);
  else if (tag === "FetchError" || tag === "VCL_return") fetch.failed = true;
}

function outcome(
  vxid: number,
  { passed, began, host = "", target = "", headers, vary, hash, cacheable, size, failed }: Fetch,
): LogEvent | undefined {
  if (passed || failed || size === undefined) return undefined;
  const names =
    vary
      .join()
      .toLowerCase()
      .match(/[^\s,]+/g) ?? [];
  const variant = JSON.stringify([hash, ...names.map((name) => headers.get(name))]);
  if (!cacheable) return { kind: "displaced", variant };
  if (hash === undefined) return { kind: "unmarked" };
  const isLegible =
    target.length < LONGEST_RECORD && [vxid, size].every(Number.isSafeInteger) && size >= 0 && Number.isFinite(began);
  return isLegible ? { kind: "fill", fill: { vxid, host, target, variant, size, began } } : { kind: "unknown" };
}

/** Turns the lines of Varnish's log into what has happened to its objects. */
export class LogReader {
  readonly #fetches = new Map<number, Fetch>();
  /** A fetch is logged when it ends, which may be after its object has gone again. */
  #removed = { newer: new Set<number>(), older: new Set<number>() };

  read(line: string): LogEvent | undefined {
    const [, id, tag = "", side, data = ""] = RECORD.exec(line) ?? [];
    if (side === "b" && tag !== "ExpKill") return this.#backend(Number(id), tag, data);
    if (tag === "VCL_Log" && data.startsWith("cit-mark "))
      return { kind: "mark", text: data.slice("cit-mark ".length) };
    if (tag === "CLI") return { kind: "start" };
    const vxid = Number(
      tag === "ExpKill" ? / x(?:id)?=(\d+)/.exec(data)?.[1] : tag === "ExpBan" ? /^\d+/.exec(data)?.[0] : undefined,
    );
    if (!vxid) return undefined;
    const newer = this.#removed.newer.add(vxid);
    if (newer.size >= EARLY_REMOVALS_KEPT) this.#removed = { newer: new Set(), older: newer };
    return { kind: "removed", vxid };
  }

  #backend(vxid: number, tag: string, data: string): LogEvent | undefined {
    if (tag === "Begin") {
      if (!data.endsWith(" retry")) this.#fetches.set(vxid, newFetch({ passed: / (?:pass|pipe)$/.test(data) }));
      return undefined;
    }
    const fetch = this.#fetches.get(vxid);
    if (!fetch) return tag === "Storage" ? { kind: "unknown" } : undefined;
    note(fetch, tag, data);
    if (tag !== "BereqAcct" && tag !== "Link") return undefined;
    this.#fetches.delete(vxid);
    // A retry begins with the request as the VCL has rewritten it, and is stored under the first one's key.
    if (tag === "Link") this.#fetches.set(Number(data.split(" ")[1]), newFetch(fetch));
    return this.#removed.newer.has(vxid) || this.#removed.older.has(vxid) ? undefined : outcome(vxid, fetch);
  }
}
