import type { Writable } from "node:stream";
import { WebSocket } from "ws";
import { backoff } from "../../shared/backoff.js";
import { corkBriefly } from "../../shared/cork.js";
import { codeOf, messageOf } from "../../shared/errors.js";
import {
  type AgentMessage,
  type CoordinatorMessage,
  decodeFromCoordinator,
  REFUSED,
  SILENT_HEARTBEATS,
} from "../../shared/link/messages.js";
import type { Log } from "../../shared/log.js";
import { TLS_POLICY } from "../../shared/tls.js";
import type { AgentConfig } from "../config.js";

/** Sends on one connection, and does nothing once that has closed. */
export type Send = (message: AgentMessage) => void;

export interface Peer {
  opened(send: Send): Promise<void>;
  /** Called in order, each after the last has resolved. A rejection drops the connection. */
  received(message: CoordinatorMessage, send: Send): Promise<void> | void;
  closed(refused: boolean): void;
}

const HANDSHAKE_MS = 10_000;
/** On the first way round a list of addresses, so that one which is silent does not use up the grace. */
const FIRST_HANDSHAKE_MS = 1500;
/** The welcome holds the metadata of all tenants. */
const LARGEST_MESSAGE = 500 * 2 ** 20;
/** Well within the default grace, so that a node is back before a restarted coordinator stops waiting for it. */
const LONGEST_PAUSE_MS = 2000;

/** Keeps one connection to a coordinator open, trying the addresses in turn. */
export class Dialler {
  /** Why there is no connection; undefined while there is one. */
  trouble: string | undefined = "connecting";
  /** On the monotonic clock. */
  lastHeard = performance.now();
  #socket: WebSocket | undefined;
  #retry: NodeJS.Timeout | undefined;
  #handled: Promise<void> = Promise.resolve();
  #dialled = 0;
  #failures = 0;
  #closed = false;

  constructor(
    /** Read at each dial, so it may change. */
    readonly config: Pick<AgentConfig, "coordinator" | "token" | "tls">,
    readonly peer: Peer,
    readonly log: Log,
  ) {}

  dial(): void {
    if (this.#closed) return;
    const { coordinator: urls, token, tls } = this.config;
    const url = urls[this.#dialled++ % urls.length] ?? "";
    const headers = token ? { authorization: `Bearer ${token}` } : undefined;
    const socket = new WebSocket(url, {
      ...TLS_POLICY,
      ...tls,
      headers,
      handshakeTimeout: urls.length > 1 && this.#failures <= urls.length ? FIRST_HANDSHAKE_MS : HANDSHAKE_MS,
      perMessageDeflate: false,
      maxPayload: LARGEST_MESSAGE,
    });
    this.#socket = socket;

    let wire: Writable | undefined;
    socket.on("upgrade", (response) => {
      wire = response.socket;
    });
    let cause: string | undefined;
    let welcomedAt: number | undefined;
    const drop = (why: string) => {
      cause ??= why;
      socket.terminate();
    };
    const send: Send = (message) => {
      if (socket.readyState !== WebSocket.OPEN) return;
      if (wire) corkBriefly(wire);
      socket.send(JSON.stringify(message));
    };
    const inOrder = (handle: () => Promise<void> | void) => {
      this.#handled = this.#handled
        .then(() => (socket.readyState === WebSocket.OPEN ? handle() : undefined))
        .catch((error) => drop(messageOf(error)));
    };

    let silent = 0;
    let patienceMs = 0;
    const watch = (everyMs: number) =>
      setInterval(() => {
        if (++silent > SILENT_HEARTBEATS) drop("the coordinator has gone silent");
      }, everyMs);
    let watchdog = watch(HANDSHAKE_MS);
    const heard = () => {
      silent = 0;
      if (welcomedAt === undefined) return;
      // After a freeze of our own, what we read now was sent long ago, and the coordinator may have given us up since.
      if (performance.now() - this.lastHeard > patienceMs) drop("nothing was heard for too long");
      else this.lastHeard = performance.now();
    };

    socket.on("open", () => inOrder(() => this.peer.opened(send)));
    socket.on("ping", heard);
    socket.on("message", (data) => {
      heard();
      inOrder(() => {
        const message = decodeFromCoordinator(data.toString());
        if (message?.type === "welcome") {
          clearInterval(watchdog);
          watchdog = watch(message.heartbeatMs);
          patienceMs = message.heartbeatMs * SILENT_HEARTBEATS;
          this.lastHeard = welcomedAt = performance.now();
          this.trouble = undefined;
          this.log.info({ coordinator: url }, "connected");
        }
        return message && this.peer.received(message, send);
      });
    });
    socket.on("unexpected-response", (_, { statusCode }) => {
      const advice =
        statusCode === 401
          ? `${token ? "token" : "tls.cert"} must be one that the coordinator accepts under agents`
          : "the URL should end in /agents";
      drop(`it answered ${statusCode}${statusCode === 401 || statusCode === 404 ? `: ${advice}` : ""}`);
    });
    socket.on("error", (error) => {
      const isUntrusted = /CERT_IN_CHAIN|SELF_SIGNED|UNABLE_TO_(?:GET|VERIFY)/.test(codeOf(error) ?? "");
      drop(`${messageOf(error)}${isUntrusted ? ": set tls.ca to the authority of the coordinator's certificate" : ""}`);
    });
    socket.on("close", (code, reason) => {
      clearInterval(watchdog);
      this.peer.closed(code === REFUSED);
      if (welcomedAt !== undefined && performance.now() - welcomedAt > LONGEST_PAUSE_MS) this.#failures = 0;
      this.#lost(`${url}: ${code === REFUSED ? `refused: ${reason}` : (cause ?? "the connection was closed")}`);
    });
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#retry);
    const socket = this.#socket;
    if (socket && socket.readyState !== WebSocket.CLOSED) {
      await new Promise((resolve) => socket.once("close", resolve).terminate());
    }
    await this.#handled;
  }

  #lost(trouble: string): void {
    if (this.#closed) return;
    if (trouble !== this.trouble) this.log.warn({ cause: trouble }, "no connection to the coordinator; trying again");
    this.trouble = trouble;
    const round = Math.floor(this.#failures++ / this.config.coordinator.length);
    this.#retry = setTimeout(() => this.dial(), backoff(round, 100, LONGEST_PAUSE_MS));
  }
}
