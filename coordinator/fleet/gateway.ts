import { type IncomingMessage, type Server, STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";
import { type WebSocket, WebSocketServer } from "ws";
import { messageOf } from "../../shared/errors.js";
import { decodeFromAgent, PROTOCOL_VERSION, REFUSED, versionFault } from "../../shared/link/messages.js";
import type { Log } from "../../shared/log.js";
import type { Credentials } from "../credentials.js";
import type { Fleet } from "./fleet.js";

const HELLO_MS = 10_000;
const LARGEST_MESSAGE = 16 * 2 ** 20;

function refuse(socket: Duplex, status: number, detail: string): void {
  const body = JSON.stringify({ title: STATUS_CODES[status], status, detail });
  const head = [
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}`,
    "Connection: close",
    "Content-Type: application/problem+json",
  ];
  if (status === 401) head.push("WWW-Authenticate: Bearer");
  socket
    .on("error", () => {})
    .end(`${head.join("\r\n")}\r\nContent-Length: ${body.length}\r\n\r\n${body}`, () => socket.destroy());
}

function attend(socket: WebSocket, fleet: Fleet, log: Log): void {
  const impatience = setTimeout(() => socket.terminate(), HELLO_MS);
  let handle: ReturnType<Fleet["join"]>;
  socket.on("close", () => clearTimeout(impatience));
  socket.on("error", () => socket.terminate());
  socket.on("message", (data) => {
    if (socket.readyState !== socket.OPEN) return;
    try {
      const message = decodeFromAgent(data.toString());
      if (!message) return;
      if (handle) return handle(message);
      if (message.type !== "hello") throw new Error("its first message is not a hello");
      const fault = versionFault(PROTOCOL_VERSION, message.protocol);
      if (fault) return socket.close(REFUSED, fault);
      handle = fleet.join(socket, message);
      if (handle) clearTimeout(impatience);
    } catch (error) {
      log.warn({ cause: messageOf(error) }, "dropping an agent that sent a bad message");
      socket.terminate();
    }
  });
}

/** Accepts agents at `/agents`. Gives the function that disconnects them all. */
export function acceptAgents(server: Server, credentials: Credentials<true>, fleet: Fleet, log: Log): () => void {
  const sockets = new WebSocketServer({ noServer: true, maxPayload: LARGEST_MESSAGE, perMessageDeflate: false });
  server.on("upgrade", (request, socket, head) => {
    if (request.url?.split("?")[0] !== "/agents" || request.headers.upgrade?.toLowerCase() !== "websocket") {
      return declineUpgrade(server, request, socket, head);
    }
    if (!credentials.holderOf(request.headers.authorization))
      return refuse(socket, 401, "the token is not the agents' token");
    sockets.handleUpgrade(request, socket, head, (accepted) => attend(accepted, fleet, log));
  });
  return () => {
    sockets.close();
    for (const socket of sockets.clients) socket.terminate();
  };
}

/**
 * Some HTTP clients, such as Java's, offer `Upgrade: h2c` with every request. Node.js has taken the connection from its
 * parser by now, so it is given back, with the request again but without the offer.
 */
function declineUpgrade(server: Server, request: IncomingMessage, socket: Duplex, rest: Buffer): void {
  const lines = [`${request.method} ${request.url} HTTP/${request.httpVersion}`];
  for (const [name, values] of Object.entries(request.headersDistinct)) {
    if (name !== "upgrade") lines.push(...(values ?? []).map((value) => `${name}: ${value}`));
  }
  socket.unshift(Buffer.concat([Buffer.from(`${lines.join("\r\n")}\r\n\r\n`, "latin1"), rest]));
  server.emit("connection", socket);
}
