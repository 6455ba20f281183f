import { Agent, request } from "node:http";
import { codeOf, messageOf } from "../../../shared/errors.js";

export const AT_ONCE = 8;
const SILENCE_MS = 10_000;

/** The requests that cit.vcl answers. Node.js's own client is used, since it sends a key's bytes as they are. */
export class Commands {
  readonly #agent = new Agent({ keepAlive: true, maxSockets: AT_ONCE });

  constructor(readonly url: string) {}

  /** Gives the number in the answer: for a purge or an invalidation, how many objects it met. */
  send(
    method: "MARK" | "BAN" | "PURGE" | "INVALIDATE",
    path: string,
    headers: Record<string, string> = {},
  ): Promise<number> {
    return new Promise((resolve, reject) => {
      const sent = request(
        this.url,
        { agent: this.#agent, method: `CIT-${method}`, path, headers, timeout: SILENCE_MS },
        (response) => {
          const { statusCode, statusMessage = "" } = response.resume();
          const count = /^cit (\d+)$/.exec(statusMessage)?.[1];
          if (count) return resolve(Number(count));
          const advice =
            statusCode === 403
              ? "cache.url must be a loopback address"
              : "its VCL must include cit.vcl before any subroutine of its own";
          reject(new Error(`Varnish answered CIT-${method} with ${statusCode} ${statusMessage}: ${advice}`));
        },
      );
      sent.on("timeout", () => sent.destroy(new Error("it has gone silent")));
      sent.on("error", (error) => {
        // Varnish closes idle connections, and one may have gone just as we took it up again.
        if (sent.reusedSocket && ["ECONNRESET", "EPIPE"].includes(codeOf(error) ?? ""))
          resolve(this.send(method, path, headers));
        else reject(new Error(`Varnish did not answer at ${this.url}: ${messageOf(error)}`));
      });
      sent.end();
    });
  }

  close(): void {
    this.#agent.destroy();
  }
}
