import { STATUS_CODES } from "node:http";
import type { FastifyReply } from "fastify";

/** An HTTP error, answered as RFC 9457 says. The message is its `detail`. */
export class Problem extends Error {
  constructor(
    readonly statusCode: number,
    detail: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(detail);
  }
}

export function sendProblem(
  reply: FastifyReply,
  { statusCode: status, message: detail, headers }: Problem,
): FastifyReply {
  const body = Buffer.from(JSON.stringify({ title: STATUS_CODES[status], status, detail }));
  return reply
    .code(status)
    .headers({ ...headers, "content-type": "application/problem+json", "cache-control": "no-store" })
    .send(body);
}

export function unauthorized(authorization: string | undefined, whose: string): Problem {
  const given = authorization !== undefined;
  const detail = given
    ? `the Authorization header does not hold ${whose} bearer token`
    : "the Authorization header is missing: send a bearer token";
  return new Problem(401, detail, { "www-authenticate": given ? 'Bearer error="invalid_token"' : "Bearer" });
}
