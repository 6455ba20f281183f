import type { IncomingMessage, Server } from "node:http";
import type { Duplex } from "node:stream";
import { TLSSocket } from "node:tls";
import { type WebSocket, WebSocketServer } from "ws";
import { codeOf, messageOf } from "../../shared/errors.js";
import { shapeOf } from "../../shared/json.js";
import { decodeFromAgent, PROTOCOL_VERSION, REFUSED, versionFault } from "../../shared/link/messages.js";
import type { Log } from "../../shared/log.js";
import type { Gate, Principal } from "../access/gate.js";
import { writeProblem } from "../api/problem.js";
import type { Fleet } from "./fleet.js";

const HELLO_MS = 10_000;
/** Far more than any message of an agent has. */
const MOST_VALUES = 20_000;
/** Time for a refusal to reach the peer, which is not waited for beyond that. */
const PARTING_MS = 1000;

interface Peer {
  request: IncomingMessage;
  caller: Principal;
  /** As its hello says. */
  node?: string;
}

/** Accepts agents at `/agents`. */
export class Gateway {
  readonly #sockets: WebSocketServer;
  readonly #peers = new Map<WebSocket, Peer>();

  constructor(
    server: Server,
    readonly gate: Gate,
    readonly fleet: Fleet,
    readonly log: Log,
  ) {
    const maxPayload = gate.config.limits["max-message-size"];
    this.#sockets = new WebSocketServer({ noServer: true, maxPayload, perMessageDeflate: false });
    server.on("upgrade", (request, socket, head) => {
      if (request.url?.split("?")[0] !== "/agents" || request.headers.upgrade?.toLowerCase() !== "websocket")
        return declineUpgrade(server, request, socket, head);
      socket.on("error", () => {});
      void gate.admit(request, "agent").then((caller) => {
        if (caller.kind === "stranger") return writeProblem(socket, 401, caller.refusal);
        this.#sockets.handleUpgrade(request, socket, head, (accepted) => this.#attend(accepted, request, caller));
      });
    });
  }

  /** Disconnects the agents whose credentials no longer hold, and no others. */
  async recheck(): Promise<void> {
    for (const [socket, peer] of this.#peers) {
      const caller = await this.gate.admit(peer.request, "agent");
      if (caller.kind !== "stranger") peer.caller = caller;
      const fault =
        caller.kind === "stranger"
          ? "its credential is no longer accepted"
          : peer.node && this.gate.faultOfAgent(caller, peer.node);
      if (fault) this.#refuse(socket, fault);
    }
  }

  close(): void {
    this.#sockets.close();
    for (const socket of this.#sockets.clients) socket.terminate();
  }

  #refuse(socket: WebSocket, cause: string): void {
    this.log.warn({ node: this.#peers.get(socket)?.node, cause }, "refused an agent");
    socket.close(REFUSED, cause);
    setTimeout(() => socket.terminate(), PARTING_MS).unref();
  }

  #attend(socket: WebSocket, request: IncomingMessage, caller: Principal): void {
    const peer: Peer = { request, caller };
    this.#peers.set(socket, peer);
    const impatience = setTimeout(() => socket.terminate(), HELLO_MS);
    let handle: ReturnType<Fleet["join"]>;
    socket.on("close", () => {
      clearTimeout(impatience);
      this.#peers.delete(socket);
    });
    socket.on("error", (error) => {
      const isTooLarge = codeOf(error) === "WS_ERR_UNSUPPORTED_MESSAGE_LENGTH";
      const cause = isTooLarge ? "a message is larger than limits.max-message-size" : messageOf(error);
      this.log.warn({ node: peer.node, cause }, "dropping an agent that sent a bad message");
      setTimeout(() => socket.terminate(), PARTING_MS).unref();
    });
    socket.on("message", (data) => {
      if (socket.readyState !== socket.OPEN) return;
      try {
        const text = data.toString();
        if (text.length > MOST_VALUES && shapeOf(text).values > MOST_VALUES) throw new Error("it has too many values");
        const message = decodeFromAgent(text);
        if (!message) return;
        if (handle) return handle(message);
        if (message.type !== "hello") throw new Error("its first message is not a hello");
        peer.node = message.node;
        const fault =
          this.gate.faultOfAgent(peer.caller, peer.node) ?? versionFault(PROTOCOL_VERSION, message.protocol);
        if (fault) return this.#refuse(socket, fault);
        handle = this.fleet.join(socket, request.socket, message);
        if (handle) clearTimeout(impatience);
      } catch (error) {
        this.log.warn({ node: peer.node, cause: messageOf(error) }, "dropping an agent that sent a bad message");
        socket.terminate();
      }
    });
  }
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
  server.emit(socket instanceof TLSSocket ? "secureConnection" : "connection", socket);
}
