import { STATUS_CODES } from "node:http";
import { Agent, type Dispatcher } from "undici";
import type { JsonObject } from "../dialects/dialect.js";
import { codeOf, messageOf } from "../errors.js";
import { decodeText } from "../text.js";
import { TriggerClientError } from "./error.js";

export interface TransportOptions {
  /** The server's trigger index, its collection of all triggers (RFC 8007), or its FCI advertisement. */
  url: string;
  /** A bearer token. It is sent to the origin of `url` alone. */
  token?: string;
  /** PEM. `ca` takes the place of the system's authorities; `cert` and `key` are the client's own. */
  tls?: { ca?: string | Buffer; cert?: string | Buffer; key?: string | Buffer };
  /** For one request with its answer, apart from any time that the server is asked to wait. 60 s by default. */
  timeoutMs?: number;
  /** Until the server has answered once, this bounds each request and its retries, in place of the longer limits. */
  firstContactMs?: number;
  /** 64 MiB by default. */
  maxAnswerBytes?: number;
}

export interface Request {
  method: "GET" | "POST" | "DELETE";
  url: string;
  headers?: Record<string, string | undefined>;
  body?: string;
  /** For `Prefer: wait` (RFC 7240). */
  waitSeconds?: number;
  signal?: AbortSignal;
}

export interface Answer {
  /** Where it came from, after any redirects. */
  url: string;
  status: number;
  header(name: string): string | undefined;
  /** Absent unless the body is a JSON object. */
  json: JsonObject | undefined;
}

const MOST_REDIRECTS = 5;
const TRANSIENT = [408, 425, 429, 500, 502, 503, 504];
const NEVER_CONNECTED = /^(?:ECONNREFUSED|ENOTFOUND|EAI_AGAIN|E(?:HOST|NET)UNREACH|UND_ERR_CONNECT_TIMEOUT)$/;
const UNTRUSTED = /CERT|SIGNATURE|^ERR_SSL_|^ERR_OSSL_/;

/** RFC 9110 §10.2.3. A date is held against the server's own clock. */
export function retryAfterOf({ header }: Answer): number | undefined {
  const text = header("retry-after")?.trim() ?? "";
  const now = Date.parse(header("date") ?? "") || Date.now();
  const ms = /^\d+$/.test(text) ? Number(text) * 1000 : Date.parse(text) - now;
  return Number.isNaN(ms) ? undefined : Math.max(ms, 0);
}

function parseObject(bytes: Buffer): JsonObject | undefined {
  try {
    const value: unknown = JSON.parse(decodeText(bytes));
    return typeof value === "object" && value !== null && !Array.isArray(value) ? (value as JsonObject) : undefined;
  } catch {
    return undefined;
  }
}

/** A URL for a message: its query may hold a secret. */
export function shown(url: string): string {
  return url.replace(/[?#].*/s, "");
}

/** Single requests to one origin, bounded in time and size. */
export class Transport {
  readonly root: URL;
  /** `firstContactMs`, for as long as it applies. */
  firstContactMs: number | undefined;
  readonly #token: string | undefined;
  readonly #timeoutMs: number;
  readonly #maxBytes: number;
  readonly #agent: Agent;

  constructor({
    url,
    token,
    tls,
    timeoutMs = 60_000,
    firstContactMs,
    maxAnswerBytes = 64 * 2 ** 20,
  }: TransportOptions) {
    const root = URL.parse(url);
    if (!root || !/^https?:$/.test(root.protocol) || root.username || root.password)
      throw new TriggerClientError("url: it must start with http:// or https://, and hold no user name or password");
    if (token !== undefined && !/^[!-~]+$/.test(token))
      throw new TriggerClientError("token: it must be one or more visible ASCII characters, without spaces");
    this.root = root;
    this.firstContactMs = firstContactMs;
    this.#token = token;
    this.#timeoutMs = timeoutMs;
    this.#maxBytes = maxAnswerBytes;
    this.#agent = new Agent({ connect: { ...tls, timeout: firstContactMs }, headersTimeout: 0, bodyTimeout: 0 });
  }

  /** Gives a 2xx or a 304. Throws `TriggerClientError`, or the signal's reason. */
  async send(request: Request): Promise<Answer> {
    let { url } = request;
    for (let redirects = 0; ; redirects++) {
      const answer = await this.#exchange({ ...request, url });
      const { status, json } = answer;
      if (status < 300 || status === 304) return answer;
      const next = URL.parse(answer.header("location") ?? "http://", answer.url);
      const keepsMethod = status === 307 || status === 308 || (status < 304 && request.method === "GET");
      if (next && keepsMethod && redirects < MOST_REDIRECTS) {
        url = next.href;
        continue;
      }
      const detail = json?.detail ?? json?.description ?? json?.message;
      const told = typeof detail === "string" ? `: ${this.withoutToken(detail)}` : "";
      const named = [status, STATUS_CODES[status]].join(" ").trim();
      throw new TriggerClientError(`${request.method} ${shown(answer.url)}: ${named}${told}`, {
        status,
        transient: TRANSIENT.includes(status),
        retryAfterMs: retryAfterOf(answer),
        hadNoEffect: (status < 500 && status !== 409) || status === 503,
      });
    }
  }

  /** A server may repeat what it was sent. */
  withoutToken(text: string): string {
    const token = this.#token?.replace(/\W/g, "\\$&");
    return token ? text.replace(new RegExp(`(?<!\\w)${token}(?!\\w)`, "g"), "[token]") : text;
  }

  close(): Promise<void> {
    return this.#agent.destroy();
  }

  async #exchange({ method, url, headers, body, waitSeconds = 0, signal }: Request): Promise<Answer> {
    signal?.throwIfAborted();
    const target = URL.parse(url, this.root.href);
    if (target?.origin !== this.root.origin) {
      const cause = `it is not on ${this.root.origin}, and the credentials go to no other origin`;
      throw new TriggerClientError(`${method} ${shown(url)}: ${cause}`, { hadNoEffect: true });
    }
    const about = `${method} ${shown(target.href)}`;
    let limitMs = (this.firstContactMs ?? this.#timeoutMs) + waitSeconds * 1000;
    const stop = new AbortController();
    const abort = () => stop.abort();
    let timer = setTimeout(abort, limitMs);
    signal?.addEventListener("abort", abort);
    try {
      const response = await this.#agent.request({
        origin: target.origin,
        path: target.pathname + target.search,
        method,
        headers: {
          "user-agent": "cdni-triggers",
          authorization: this.#token && `Bearer ${this.#token}`,
          prefer: waitSeconds > 0 ? `wait=${waitSeconds}` : undefined,
          ...headers,
        },
        body,
        signal: stop.signal,
      });
      if (this.firstContactMs !== undefined) {
        this.firstContactMs = undefined;
        clearTimeout(timer);
        limitMs = this.#timeoutMs;
        timer = setTimeout(abort, limitMs);
      }
      const json = parseObject(await this.#read(response, about));
      return {
        url: target.href,
        status: response.statusCode,
        header: (name) => response.headers[name]?.toString(),
        json,
      };
    } catch (error) {
      signal?.throwIfAborted();
      if (error instanceof TriggerClientError) throw error;
      const code = codeOf(error) ?? "";
      const cause = stop.signal.aborted ? `no answer within ${limitMs / 1000} s` : messageOf(error);
      throw new TriggerClientError(`${about}: ${cause}`, {
        transient: !UNTRUSTED.test(code),
        hadNoEffect: NEVER_CONNECTED.test(code) || UNTRUSTED.test(code),
      });
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", abort);
    }
  }

  async #read({ body }: Dispatcher.ResponseData, about: string): Promise<Buffer> {
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of body as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > this.#maxBytes)
        throw new TriggerClientError(`${about}: the answer is larger than ${this.#maxBytes} bytes`);
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  }
}
