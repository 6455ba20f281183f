import { STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";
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

/** For a connection that has no request object to answer through. It is closed afterwards. */
export function writeProblem(socket: Duplex, status: number, detail: string): void {
  const body = JSON.stringify({ title: STATUS_CODES[status], status, detail });
  const head = [
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}`,
    "Connection: close",
    "Content-Type: application/problem+json",
  ];
  if (status === 401) head.push("WWW-Authenticate: Bearer");
  socket.on("error", () => {});
  // An answer is small enough for the kernel to take at once, unless the client has stopped reading.
  if (socket.writable)
    socket.write(`${head.join("\r\n")}\r\nContent-Length: ${Buffer.byteLength(body)}\r\n\r\n${body}`);
  socket.end(() => socket.destroy());
  setTimeout(() => socket.destroy(), 1000).unref();
}

export function unauthorized({ refusal, given }: { refusal: string; given: boolean }): Problem {
  return new Problem(401, refusal, {
    // A certificate is judged afresh on a new connection.
    connection: "close",
    "www-authenticate": given ? 'Bearer error="invalid_token"' : "Bearer",
  });
}
