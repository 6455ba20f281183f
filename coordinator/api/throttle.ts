import type { FastifyReply, FastifyRequest } from "fastify";
import { type Limits, overLimit } from "../limits.js";
import { Problem } from "./problem.js";
import { preferredWait } from "./waiting.js";

/** The bodies that a tenant may have open at once, in units of the largest. */
const BODIES_AT_ONCE = 2;
/** A body of up to this size is not counted, so that a tenant's large triggers never keep out its small ones. */
const SMALL_BODY = 8192;

interface Use {
  requests: number;
  /** On the monotonic clock: when `requests` was last topped up. */
  at: number;
  waiting: number;
  bytes: number;
}

export const tooMany = (detail: string) => new Problem(429, detail, { "retry-after": "1" });

/** Keeps each tenant to its share of requests, so that none can crowd out another. */
export class Throttle {
  readonly #uses = new Map<string, Use>();

  constructor(readonly limits: Limits) {}

  /** Throws a 429. To be called before the body is read; gives what to tell of each piece of one of no stated length. */
  enter(tenant: string, request: FastifyRequest, reply: FastifyReply): (bytes: number) => Problem | undefined {
    const { limits } = this;
    const [rate, now] = [limits["request-rate"], performance.now()];
    const use = this.#uses.get(tenant) ?? { requests: rate, at: now, waiting: 0, bytes: 0 };
    this.#uses.set(tenant, use);
    use.requests = Math.min(rate, use.requests + ((now - use.at) * rate) / 1000);
    use.at = now;
    if (use.requests < 1) throw tooMany(overLimit("this uCDN sends more requests a second", limits, "request-rate"));
    use.requests--;

    const waits = Number(preferredWait(request) > 0);
    if (waits && use.waiting >= limits["max-waiting"])
      throw tooMany(overLimit("this uCDN would have more requests waiting", limits, "max-waiting"));
    let [received, counted] = [0, 0];
    use.waiting += waits;
    reply.raw.once("close", () => {
      use.waiting -= waits;
      use.bytes -= counted;
      [received, counted] = [Number.NaN, 0];
    });
    const take = (bytes: number) => {
      received += bytes;
      // One that is too large by itself is refused for that.
      if (!(received > SMALL_BODY && received <= limits["max-body-size"])) return undefined;
      if (use.bytes + received - counted > BODIES_AT_ONCE * limits["max-body-size"])
        return tooMany(`this uCDN's open requests would hold more than ${BODIES_AT_ONCE} times limits.max-body-size`);
      use.bytes += received - counted;
      counted = received;
      return undefined;
    };
    const refusal = take(Number(request.headers["content-length"] ?? 0));
    if (refusal) throw refusal;
    return take;
  }
}
