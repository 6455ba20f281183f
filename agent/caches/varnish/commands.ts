import type { Socket } from "node:net";
import { buildConnector, Client } from "undici";
import { corkBriefly } from "../../../shared/cork.js";
import { codeOf, messageOf } from "../../../shared/errors.js";

/** How many requests are sent ahead of their answers. */
export const AT_ONCE = 128;
const SILENCE_MS = 10_000;
const CLOSED = ["ECONNRESET", "EPIPE", "UND_ERR_SOCKET"];

type Method = "MARK" | "BAN" | "PURGE" | "INVALIDATE";

/** For a purge or an invalidation: how many objects it met, and the hash that they were under. */
interface Answer {
  met: number;
  hash: string | undefined;
}

function refusal(method: Method, status: number, text: string): Error {
  const advice =
    status === 403
      ? "cache.url must be a loopback address"
      : "its VCL must include cit.vcl before any subroutine of its own";
  return new Error(`Varnish answered CIT-${method} with ${status} ${text}: ${advice}`);
}

/** The requests that cit.vcl answers, pipelined on one connection. A key's bytes are sent as they are. */
export class Commands {
  #client: Client | undefined;
  #socket: Socket | undefined;
  #closed = false;

  constructor(readonly url: string) {}

  send(method: Method, path: string, headers: Record<string, string> = {}, isRetry = false): Promise<Answer> {
    return new Promise((resolve, reject) => {
      if (this.#closed) throw new Error("the agent is stopping");
      this.#client ??= this.#connect();
      const client = this.#client;
      client.dispatch(
        { method: `CIT-${method}`, path, headers, idempotent: true, blocking: false },
        {
          onRequestStart: () => this.#socket && corkBriefly(this.#socket),
          onResponseStart(_controller, status, _headers, text = "") {
            const [, count, hash] = /^cit (\d+)(?: (\S+))?$/.exec(text) ?? [];
            if (count) resolve({ met: Number(count), hash });
            else reject(refusal(method, status, text));
          },
          onResponseError: (_controller, error) => {
            const code = codeOf(error) ?? "";
            const cause = code === "UND_ERR_HEADERS_TIMEOUT" ? "it has gone silent" : messageOf(error);
            // Varnish closes idle connections, and one may have gone just as we took it up again.
            if (!isRetry && CLOSED.includes(code)) return resolve(this.send(method, path, headers, true));
            reject(new Error(`Varnish did not answer at ${this.url}: ${cause}`));
            // The requests behind this one would each wait their own turn to fail.
            if (this.#client !== client) return;
            this.#client = undefined;
            void client.destroy(new Error(cause));
          },
        },
      );
    });
  }

  close(): void {
    this.#closed = true;
    void this.#client?.destroy();
  }

  #connect(): Client {
    const connector = buildConnector({});
    return new Client(new URL(this.url).origin, {
      pipelining: AT_ONCE,
      headersTimeout: SILENCE_MS,
      bodyTimeout: SILENCE_MS,
      connect: (options, done) =>
        connector(options, (...outcome) => {
          this.#socket = outcome[1] ?? undefined;
          done(...outcome);
        }),
    });
  }
}
