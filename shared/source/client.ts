import { lookup } from "node:dns";
import { isIP, type LookupFunction } from "node:net";
import { createSecureContext } from "node:tls";
import { Agent, buildConnector, type Dispatcher } from "undici";
import { removeDotSegments, type WebUrl } from "../match/url.js";
import { TLS_POLICY } from "../tls.js";
import { isPublicAddress } from "./addresses.js";

export type Headers = Record<string, string | string[] | undefined>;
export type SourceResponse = Dispatcher.ResponseData;

/** A response, and the source that gave it; undefined for the URL's own host. */
export interface Answer {
  response: SourceResponse;
  origin: string | undefined;
}

const SILENCE_MS = 30_000;
/** How long a source that could not be reached is asked last. */
const SHUNNED_MS = 10_000;
const SHUNNED_KEPT = 1000;

export class PrivateAddress extends Error {
  constructor(address: string) {
    super(`${address} is a private address, and the coordinator's allow-private-origins is not set`);
  }
}

/** Checks the addresses that are really dialled, so that a name cannot resolve one way for us and another for the socket. */
const lookupPublic: LookupFunction = (hostname, options, done) => {
  lookup(hostname, { ...options, all: true }, (error, found) => {
    if (error) return done(error, "");
    const allowed = found.filter(({ address }) => isPublicAddress(address));
    const [first] = allowed;
    if (!first) done(new PrivateAddress(hostname), "");
    else if (options.all) done(null, allowed);
    else done(null, first.address, first.family);
  });
};

/** Where requests may go, whom they trust, and who they say that they are. The last three are PEM. */
export interface Outgoing {
  allowPrivate: boolean;
  ca?: string;
  cert?: string;
  key?: string;
}

function connectorFor({ allowPrivate, ...tls }: Outgoing): buildConnector.connector {
  const secureContext = createSecureContext({ ...TLS_POLICY, ...tls });
  const connect = buildConnector({ secureContext, ...(!allowPrivate && { lookup: lookupPublic }) });
  return (options, done) => {
    const { hostname } = options;
    if (!allowPrivate && isIP(hostname) && !isPublicAddress(hostname)) return done(new PrivateAddress(hostname), null);
    // The certificate must be the source's own, whatever the Host header says.
    connect({ ...options, host: undefined, servername: isIP(hostname) ? undefined : hostname }, done);
  };
}

/** A source may be one folder of a server that tenants share, and the server may read these spellings as a way up. */
export function mayClimb(path: string): boolean {
  return /(?:\/|%2f|%5c|\\)(?:\.|%2e){2}(?:\/|%2f|%5c|\\|;|$)/i.test(path);
}

function staysInside(path: string): string {
  const plain = removeDotSegments(
    path.replace(/(?<=\/)(?:\.|%2e){1,2}(?=\/|$)/gi, (dots) => dots.replace(/%2e/gi, ".")),
  );
  if (mayClimb(plain)) throw new Error("the path may lead out of the source's folder");
  return plain;
}

/** Requests to tenants' sources. It follows no redirect and decodes no body. */
export class SourceClient {
  #current: { outgoing: Outgoing; agent: Agent } | undefined;
  readonly #agents = new Set<Agent>();
  /** Until when, on the monotonic clock. */
  readonly #shunned = new Map<string, number>();

  #closed = false;

  /** `outgoing` is asked at each request, so its answer may change. */
  constructor(readonly outgoing: () => Outgoing) {}

  /** Asks `origin` for a published URL, with the published Host header; with no origin, asks the URL's own host. */
  async get(url: WebUrl, origin: string | undefined, headers: Headers, signal: AbortSignal): Promise<SourceResponse> {
    const source = new URL(origin ?? `${url.scheme}://${url.authority}`);
    const folder = source.pathname.replace(/\/$/, "");
    return this.#agent().request({
      origin: source.origin,
      path: (folder ? folder + staysInside(url.path) : url.path) + url.query,
      method: "GET",
      headers: { "user-agent": "cdni-triggers", ...headers, host: url.authority },
      signal,
    });
  }

  /** Asks the sources in order of preference, and equal ones in any order, until one answers with no server error. */
  async getFrom(url: WebUrl, sources: readonly string[][], headers: Headers, signal: AbortSignal): Promise<Answer> {
    const origins = this.#inOrder(sources);
    const last = origins.pop();
    for (const origin of origins) {
      try {
        const response = await this.get(url, origin, headers, signal);
        if (response.statusCode < 500) return { response, origin };
        discard(response);
      } catch {
        signal.throwIfAborted();
        if (this.#shunned.size >= SHUNNED_KEPT) this.#shunned.clear();
        this.#shunned.set(origin, performance.now() + SHUNNED_MS);
      }
    }
    return { response: await this.get(url, last, headers, signal), origin: last };
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#agents].map((agent) => agent.destroy()));
  }

  #agent(): Agent {
    if (this.#closed) throw new Error("the service is stopping");
    const [outgoing, old] = [this.outgoing(), this.#current];
    const parts = ["allowPrivate", "ca", "cert", "key"] as const;
    if (old && parts.every((part) => old.outgoing[part] === outgoing[part])) return old.agent;
    const forget = () => old && this.#agents.delete(old.agent);
    old?.agent.close().then(forget, forget);
    const agent = new Agent({ headersTimeout: SILENCE_MS, bodyTimeout: SILENCE_MS, connect: connectorFor(outgoing) });
    this.#agents.add(agent);
    this.#current = { outgoing, agent };
    return agent;
  }

  #inOrder(sources: readonly string[][]): string[] {
    const origins = sources.flatMap((equal) => {
      const first = Math.floor(Math.random() * equal.length);
      return [...equal.slice(first), ...equal.slice(0, first)];
    });
    const isShunned = (origin: string) => Number((this.#shunned.get(origin) ?? 0) > performance.now());
    return origins.sort((a, b) => isShunned(a) - isShunned(b));
  }
}

/** Lets go of a response that will not be read. */
export function discard(response: SourceResponse): void {
  response.body.on("error", () => {}).destroy();
}
