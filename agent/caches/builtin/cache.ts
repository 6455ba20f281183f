import { randomBytes } from "node:crypto";
import { setMaxListeners } from "node:events";
import type { IncomingMessage, Server, ServerResponse } from "node:http";
import { TLSSocket } from "node:tls";
import { ConfigError, type ListenAddress } from "../../../shared/config/values.js";
import { messageOf } from "../../../shared/errors.js";
import type { Delivery } from "../../../shared/link/messages.js";
import { listen, stopListening } from "../../../shared/listen.js";
import type { Log } from "../../../shared/log.js";
import { matcher } from "../../../shared/match/matcher.js";
import { fromWireBytes, keyOf, normaliseHost, parseKey, parseUrl, type WebUrl } from "../../../shared/match/url.js";
import { keyQuery } from "../../../shared/metadata/cache-key.js";
import { type Headers, type Outgoing, PrivateAddress, SourceClient } from "../../../shared/source/client.js";
import { createServer, type ServerTls, trustingAlso } from "../../../shared/tls.js";
import type { Removing } from "../../index/recent.js";
import type { Client, Sites } from "../../sites.js";
import type { CacheEntry, CacheObserver } from "../cache.js";
import { type Driver, statusFailure, TransientFailure } from "../driver.js";
import { Fetches } from "./fetches.js";
import { ObjectFiles } from "./files.js";
import { forwarded } from "./headers.js";
import { Lookup, passedOn } from "./lookup.js";
import { sendError, sendHeld, sendMissed } from "./respond.js";
import { Shelf } from "./shelf.js";

const IDLE_CLIENT_MS = 60_000;
const FILES_AT_ONCE = 16;

/** A small shared HTTP cache on disk, for a node that has no other. */
export class BuiltinCache implements Driver {
  url: string | undefined;
  readonly capacity: number;
  readonly server: Server;
  readonly #fetches = new Fetches();
  readonly #stopping = new AbortController();
  #outgoing: Outgoing = { allowPrivate: false };
  readonly #client = new SourceClient(() => this.#outgoing);
  /** Our name in `CDN-Loop` (RFC 8586): a published host that leads back here must not be asked for ever. */
  readonly #loopName = `cit-${randomBytes(6).toString("hex")}`;
  #lookup: Lookup | undefined;

  constructor(
    readonly settings: {
      folder: string;
      listen: ListenAddress;
      tls?: ServerTls;
      maxSize: number;
      clientHeaders: { [Part in keyof Client]: string };
    },
    readonly sites: Sites,
    readonly log: Log,
  ) {
    this.capacity = settings.maxSize;
    setMaxListeners(0, this.#stopping.signal);
    this.server = createServer(settings.tls, (request, response) => void this.#serve(request, response));
    this.server.setTimeout(IDLE_CLIENT_MS);
  }

  configure({ allowPrivateOrigins, ca }: Delivery): void {
    this.#outgoing = { allowPrivate: allowPrivateOrigins, ca: trustingAlso(ca) };
    this.#lookup?.shelf.regroup();
  }

  async start(observer: CacheObserver): Promise<void> {
    const shelf = new Shelf(
      new ObjectFiles(this.settings.folder),
      this.settings.maxSize,
      (key) => this.#sharedKey(key),
      observer,
      this.log,
    );
    await shelf.load().catch((error) => {
      throw new ConfigError(`data-dir: ${messageOf(error)}`);
    });
    this.#lookup = new Lookup(shelf, this.#fetches);
    this.url = await listen(this.server, this.settings.listen, "cache.listen");
  }

  list(): CacheEntry[][] {
    return [this.#started().shelf.entries()];
  }

  flush(): Promise<void> {
    return this.#started().shelf.files.settled();
  }

  guard({ selectors, hosts }: Removing): void {
    let matches: ReturnType<typeof matcher> | undefined;
    this.#fetches.abandon((key) => {
      matches ??= matcher(selectors, hosts);
      return matches(parseKey(key));
    });
  }

  purge(entries: readonly CacheEntry[]): Promise<void> {
    return forEach(entries, ({ id }) => this.#started().shelf.remove(id));
  }

  invalidate(entries: readonly CacheEntry[]): Promise<void> {
    return forEach(entries, ({ id }) => this.#started().shelf.update(id, { freshUntil: 0 }));
  }

  async preposition(published: string, signal: AbortSignal): Promise<number> {
    const url = parseUrl(published);
    const { host, path } = keyOf(url);
    const unenforceable = this.sites.find(host)?.site.resolve(path).unenforceable;
    if (unenforceable) throw new Error(`it could never be served: ${unenforceable}`);
    const found = await this.#started()
      .get(url, {}, (headers) => this.#ask(url, headers, signal))
      .catch((error) => {
        const cause = `the origin did not answer: ${messageOf(error)}`;
        throw error instanceof PrivateAddress ? new Error(cause) : new TransientFailure(cause);
      });
    if (found.via !== "MISS") {
      await found.body.close();
      if (found.object.status !== 200) throw statusFailure(found.object.status, undefined);
      return found.object.size;
    }
    try {
      for await (const _ of found.body) if (found.fate.refusal) break;
    } catch (error) {
      throw new TransientFailure(`the body was cut short: ${messageOf(error)}`);
    }
    if (found.status !== 200) throw statusFailure(found.status, found.headers["retry-after"]);
    if (!found.fate.stored) throw found.fate.refusal;
    return found.fate.stored.size;
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    this.#fetches.abandon(() => true);
    await Promise.all([stopListening(this.server), this.#client.close()]);
    await this.#lookup?.shelf.files.settled();
  }

  async #serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    if (request.method !== "GET" && request.method !== "HEAD")
      return sendError(response, 405, "only GET and HEAD are served");
    if (!request.url?.startsWith("/")) return sendError(response, 400, "the request target must be a path");
    if (request.headers["cdn-loop"]?.includes(this.#loopName))
      return sendError(response, 508, "the origin leads back to this cache");
    if (!this.sites.delivery)
      return sendError(response, 503, "the coordinator has not been reached yet, so no hosts are known");
    const host = this.sites.find(normaliseHost(request.headers.host ?? "") ?? "")?.host;
    if (!host) return sendError(response, 421, "the Host header names no tenant's host");

    try {
      const scheme =
        request.socket instanceof TLSSocket || request.headers["x-forwarded-proto"] === "https" ? "https" : "http";
      const url = parseUrl(`${scheme}://${host}${fromWireBytes(request.url)}`);
      const access = this.sites.accessTo(url, this.#clientOf(request));
      if (!access.allowed) return sendError(response, access.unavailable ? 503 : 403, access.reason);
      const ask = (headers: Headers) => this.#ask(url, headers, this.#stopping.signal);
      const headers = forwarded(request.headers);
      const found = await this.#started().get(url, headers, ask);
      if (found.via !== "MISS") return await sendHeld(request, response, found);
      const { range, "if-range": ifRange } = request.headers;
      if (!range || !found.fate.refusal || found.status !== 200) return await sendMissed(request, response, found);
      // There is no sense in reading up to the range through a body that will not be kept.
      found.discard();
      await sendMissed(
        request,
        response,
        passedOn(await ask({ ...headers, range, "if-range": ifRange }), "it is a range"),
      );
    } catch (error) {
      if (!response.destroyed) this.log.warn({ host, cause: messageOf(error) }, "a request could not be served");
      if (!response.headersSent) sendError(response, 502, "the origin could not be asked");
      else if (!response.writableEnded) response.destroy();
    }
  }

  /** A proxy in front may say who the client is. Of a list, its own entry is the last. */
  #clientOf({ headers, socket }: IncomingMessage): Client {
    const told = Object.entries(this.settings.clientHeaders).flatMap(([part, name]) =>
      name ? [[part, headers[name]?.toString().split(",").at(-1)]] : [],
    );
    return { address: socket.remoteAddress, ...Object.fromEntries(told) };
  }

  /** URLs that differ only in parameters which `MI.Cache` leaves out share what is stored. */
  #sharedKey(text: string): string {
    const key = parseKey(text);
    const site = this.sites.find(key.host)?.site;
    return site?.keyRules ? key.host + key.path + keyQuery(key.query, site.resolve(key.path).cache) : text;
  }

  async #ask(url: WebUrl, headers: Headers, signal: AbortSignal) {
    const loop = [headers["cdn-loop"], this.#loopName].filter(Boolean).join(", ");
    const { host, path } = keyOf(url);
    const sources = this.sites.find(host)?.site.resolve(path).sources ?? [];
    return (await this.#client.getFrom(url, sources, { ...headers, "cdn-loop": loop }, signal)).response;
  }

  #started(): Lookup {
    if (!this.#lookup) throw new Error("the cache has not been started");
    return this.#lookup;
  }
}

async function forEach(entries: readonly CacheEntry[], change: (entry: CacheEntry) => Promise<void>): Promise<void> {
  const rest = entries.values();
  const changers = Array.from({ length: Math.min(FILES_AT_ONCE, entries.length) }, async () => {
    for (const entry of rest) await change(entry);
  });
  await Promise.all(changers);
}
