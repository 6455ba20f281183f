// The agent's requests to cit.lua. None of them reaches an origin, or fills the cache.
import { randomUUID } from "node:crypto";
import { connect } from "node:net";
import { Pool } from "undici";
import { messageOf } from "../../../shared/errors.js";
import { LARGEST_HEAD } from "../../../shared/source/client.js";
import { Pipeline, Unanswered } from "../pipeline.js";
import { type Fill, readFill, unescaped } from "./fill.js";

const SCRIPT_VERSION = 1;
const CONTROL_HOST = "cit.invalid";
/**
 * The script can turn to another key only after a miss. So this must lead to no object, even if a global plugin drops the
 * host and some segments of the path from the key.
 */
const CONTROL_PATH = `/${randomUUID().replaceAll("-", "/")}`;
/** A request for a key that is being fetched holds up its connection for two seconds, so there are several. */
const CONNECTIONS = 8;

/** Names one variant of what is stored under a key. */
export type Address = Pick<Fill, "key" | "generation" | "variant">;

/**
 * A key is busy if Traffic Server does not tell what it holds under it. That is so while the key is being fetched, and
 * while Traffic Server is down.
 */
export type Probe = { state: "absent" | "busy"; key: string } | ({ state: "fresh" | "stale" } & Fill);

export interface Status {
  version: string;
  /** When Traffic Server last started, or a moment after. */
  startedAt: number;
  /** When the script last failed to write a line of the journal, or 0. */
  unlistedAt: number;
  isJournalWritable: boolean;
  servesStale: boolean;
  /** These three are 0 until Traffic Server has first gathered its statistics, which it does every `statisticsMs`. */
  capacity: number;
  entriesUsed: number;
  statisticsMs: number;
  fragmentBytes: number;
  /** After this long, a change is in the directory on disk, and no restart undoes it. */
  settleMs: number;
}

const headerIn = (head: string, name: string) => new RegExp(`\\r\\n${name}: *([^\\r]*)`, "i").exec(head)?.[1];
const statusIn = (head: string) => Number(head.slice("HTTP/1.1 ".length, "HTTP/1.1 200".length));

function ignoreSilence(error: unknown): undefined {
  if (!(error instanceof Unanswered)) throw error;
}

function probeIn(head: string): Probe | undefined {
  const [state, ...fields] = headerIn(head, "cit-held")?.split("\t") ?? [];
  if (state === "absent" || state === "busy") return { state, key: unescaped(fields[0] ?? "") };
  const fill = readFill(fields);
  if (!fill || (state !== "fresh" && state !== "stale")) return undefined;
  // The stored headers do not have the length of a body that came in chunks, but the answer has.
  const length = statusIn(head) === fill.status ? headerIn(head, "content-length") : undefined;
  return { state, ...fill, size: Number(length ?? fill.size) };
}

function readStatus(text: string): Status {
  const fields = new URLSearchParams(text);
  const number = (name: string) => Number(fields.get(name)) || 0;
  if (number("script") !== SCRIPT_VERSION)
    throw new Error(
      `Traffic Server runs version ${number("script")} of cit.lua. Install this release's, and restart it.`,
    );
  if (number("config.http.cache.http") === 0) throw new Error("Traffic Server's proxy.config.http.cache.http is 0");
  // The directory has 10 bytes for each entry, and is written piece by piece with a pause after each.
  const pieces =
    (10 * number("process.cache.direntries.total")) / (number("config.cache.dir.sync_max_write") || 2 ** 21);
  const syncMs =
    1000 * number("config.cache.dir.sync_frequency") + (1 + pieces) * (number("config.cache.dir.sync_delay") || 500);
  return {
    version: fields.get("version") ?? "",
    startedAt: number("started"),
    unlistedAt: 1000 * number("unlisted"),
    isJournalWritable: number("writable") === 1,
    servesStale: number("serves-stale") === 1,
    capacity: number("process.cache.bytes_total"),
    entriesUsed: number("process.cache.direntries.used"),
    statisticsMs: number("config.raw_stat_sync_interval_ms"),
    fragmentBytes: number("config.cache.target_fragment_size") || 2 ** 20,
    settleMs: 2 * syncMs,
  };
}

export class Control {
  readonly #pipelines: Pipeline[];
  readonly #pool: Pool;
  #turn = 0;

  constructor(
    readonly settings: { url: string; path: string },
    readonly token: string,
  ) {
    const { hostname, port, origin } = new URL(settings.url);
    const open = () => connect({ host: hostname.replace(/^\[|\]$/g, ""), port: Number(port || 80), noDelay: true });
    const check = (head: string) =>
      head.startsWith("HTTP/1.") ? undefined : new Error(`${origin} does not answer in HTTP`);
    this.#pipelines = Array.from(
      { length: CONNECTIONS },
      () => new Pipeline(`Traffic Server did not answer at ${origin}`, open, check),
    );
    this.#pool = new Pool(origin, { maxHeaderSize: LARGEST_HEAD, headersTimeout: 10_000, bodyTimeout: 10_000 });
  }

  /** Rejects with what the operator has to change, if the script cannot be used. */
  async status(): Promise<Status> {
    // The first connection is kept for this, so that it waits behind no busy key.
    const head = await this.#send(`HEAD ${CONTROL_PATH} HTTP/1.1\r\nHost: ${CONTROL_HOST}\r\nCit-Status: 1\r\n`, 0);
    const text = headerIn(head, "cit-status");
    if (text === undefined) throw this.#refusal(head);
    const status = readStatus(text);
    const { state, key } = probeIn(head) ?? {};
    if (!state) throw new Error(`Traffic Server's cache is not in use, or is turned off for ${CONTROL_HOST}`);
    if (state === "fresh" || state === "stale")
      throw new Error(
        `a plugin gives ${CONTROL_HOST} the cache key of another object, ${key}. Move it from plugin.config to the rules in remap.config.`,
      );
    return status;
  }

  async probe(address: Address): Promise<Probe> {
    const head = await this.#send(`HEAD ${this.#linesFor(address)}`).catch(ignoreSilence);
    if (head === undefined) return { state: "busy", key: address.key };
    return probeIn(head) ?? Promise.reject(this.#refusal(head));
  }

  /** Asks as a client of a name would over plain HTTP. It gives nothing if the request does not get as far as the cache. */
  async probeAsked(name: string, variant = ""): Promise<Probe | undefined> {
    const [, host, target] = /^([!-.0-~]+)(\/[!-~]{0,8000})$/.exec(name) ?? [];
    const head =
      target && (await this.#send(`HEAD ${target} HTTP/1.1\r\nHost: ${host}\r\n${variant}`).catch(ignoreSilence));
    return head ? probeIn(head) : undefined;
  }

  /** Deletes all the variants under a key, unless it is busy. */
  async purge(address: Omit<Address, "variant">): Promise<"purged" | "absent" | "busy"> {
    const head = await this.#send(`PURGE ${this.#linesFor({ ...address, variant: "" })}`).catch(ignoreSilence);
    if (head === undefined) return "busy";
    // Traffic Server runs no hook for a PURGE that finds something.
    if (statusIn(head) === 200) return "purged";
    const state = probeIn(head)?.state;
    if (state !== "absent" && state !== "busy") throw this.#refusal(head);
    return state;
  }

  /** Rejects unless Traffic Server takes the method from this address. A refusal has a body, which no pipeline reads. */
  async requirePurge(): Promise<void> {
    const { statusCode, body } = await this.#request("PURGE", {
      key: `http://${CONTROL_HOST}/`,
      generation: -1,
      variant: "",
    }).catch((error) =>
      Promise.reject(new Unanswered(`Traffic Server did not answer at ${this.settings.url}: ${messageOf(error)}`)),
    );
    await body.dump();
    if (statusCode === 403 || statusCode === 405)
      throw new Error(
        `Traffic Server answers PURGE with ${statusCode}. Allow that method for the agent's address in ip_allow.yaml.`,
      );
  }

  /** Gives the stored response, fresh or stale. */
  async read(address: Address): Promise<{ status: number; location: unknown; bytes: Buffer } | undefined> {
    const { statusCode: status, headers, body } = await this.#request("GET", address);
    const bytes = Buffer.from(await body.arrayBuffer());
    return /^(?:fresh|stale)/.test(String(headers["cit-held"]))
      ? { status, location: headers.location, bytes }
      : undefined;
  }

  close(): Promise<void> {
    for (const pipeline of this.#pipelines) pipeline.close();
    return this.#pool.destroy();
  }

  #linesFor({ key, generation, variant }: Address): string {
    return `${CONTROL_PATH} HTTP/1.1\r\nHost: ${CONTROL_HOST}\r\nCit-Key: ${key}\r\nCit-Generation: ${generation}\r\n${variant}`;
  }

  #signed(lines: string): string {
    return `${lines}Cit-Token: ${this.token}\r\nCache-Control: only-if-cached\r\n`;
  }

  #send(lines: string, connection = 1 + (this.#turn++ % (CONNECTIONS - 1))): Promise<string> {
    return (this.#pipelines[connection] as Pipeline).send(`${this.#signed(lines)}\r\n`);
  }

  #request(method: string, address: Address) {
    const lines = this.#signed(this.#linesFor(address)).split("\r\n").slice(1, -1);
    const headers = lines.flatMap((line) => [line.slice(0, line.indexOf(":")), line.slice(line.indexOf(":") + 2)]);
    return this.#pool.request({ method, path: CONTROL_PATH, headers });
  }

  #refusal(head: string): Error {
    const { url, path } = this.settings;
    if (headerIn(head, "cit-refused"))
      return new Error(
        `cit.lua does not know this agent. Give it the folder ${path} in plugin.config, and let Traffic Server's user read that.`,
      );
    const remedy =
      statusIn(head) === 504
        ? `Add "tslua.so cit.lua ${path}" to plugin.config, and restart Traffic Server.`
        : `Put "map http://${CONTROL_HOST}/ http://127.0.0.1:9/" first in remap.config, and have "tslua.so cit.lua ${path}" in plugin.config.`;
    return new Error(`the answer at ${url} was HTTP ${statusIn(head)}, and not from cit.lua. ${remedy}`);
  }
}
