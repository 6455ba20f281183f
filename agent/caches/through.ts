import { finished } from "node:stream/promises";
import { Pool } from "undici";
import { messageOf } from "../../shared/errors.js";
import { parseUrl } from "../../shared/match/url.js";
import { discard, type Headers } from "../../shared/source/client.js";
import { CacheUnavailable, statusFailure, TransientFailure } from "./driver.js";

/** What in a response forbids a shared cache to store it, if anything. */
export function whyNotStored(headers: Headers): string | undefined {
  const directive = /(?:^|,)\s*(no-store|private|no-cache|max-age=0)\s*(?:$|,)/i.exec(
    String(headers["cache-control"]),
  )?.[1];
  if (headers["set-cookie"]) return "the origin sent Set-Cookie";
  if (String(headers.vary).includes("*")) return "the origin sent Vary: *";
  return directive && `the origin sent Cache-Control: ${directive}`;
}

/** Warms a cache that runs as a program of its own, by asking it for an object as a client would. */
export class ThroughCache {
  readonly #pool: Pool;

  constructor(
    readonly name: string,
    readonly url: string,
  ) {
    // Longer than the cache's own wait for the origin, so that its answer gives the cause.
    this.#pool = new Pool(new URL(url).origin, { headersTimeout: 130_000, bodyTimeout: 130_000 });
  }

  /** Reads the whole body: a cache may stop a fill whose client has gone. */
  async get(published: string, signal: AbortSignal, extra: Headers = {}): Promise<{ headers: Headers; bytes: number }> {
    const { authority, path, query } = parseUrl(published);
    const headers = { host: authority, "user-agent": "cdni-triggers", ...extra };
    const response = await this.#pool.request({ method: "GET", path: path + query, headers, signal }).catch((error) => {
      throw new CacheUnavailable(`${this.name} did not answer at ${this.url}: ${messageOf(error)}`);
    });
    if (response.statusCode !== 200) {
      discard(response);
      throw statusFailure(response.statusCode, response.headers["retry-after"]);
    }
    let bytes = 0;
    try {
      // Iterating would copy the chunks together.
      response.body.on("data", (chunk: Buffer) => {
        bytes += chunk.length;
      });
      await finished(response.body);
    } catch (error) {
      throw new TransientFailure(`the body was cut short: ${messageOf(error)}`);
    }
    return { headers: response.headers, bytes };
  }

  close(): Promise<void> {
    return this.#pool.destroy();
  }
}
