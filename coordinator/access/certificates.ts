import type { X509Certificate } from "node:crypto";
import type { Socket } from "node:net";
import { type DetailedPeerCertificate, TLSSocket } from "node:tls";
import { certificatesIn } from "../../shared/config/tls.js";

interface Peer {
  names: string[];
  validTo: number;
  /** Up to its root, as far as the handshake has shown it. */
  chain: Buffer[];
  /** A connection may outlast the authority that let it in. */
  trustedBy: X509Certificate[];
}

function chainOf(leaf: DetailedPeerCertificate): Buffer[] {
  const chain = new Set([leaf]);
  for (const { issuerCertificate } of chain) if (issuerCertificate) chain.add(issuerCertificate);
  return [...chain].map(({ raw }) => raw);
}

/** Reads the certificates that clients have presented, by the authorities that are trusted now. */
export class ClientCertificates {
  #authorities: X509Certificate[] = [];
  readonly #peers = new WeakMap<Socket, Peer>();

  trust(pem: string | undefined): void {
    this.#authorities = certificatesIn(pem ?? "");
  }

  /** To be called for each connection, at the end of its handshake. */
  greet(socket: TLSSocket): void {
    const leaf = socket.authorized && !this.#peers.has(socket) ? socket.getPeerCertificate(true) : undefined;
    if (!leaf?.raw) return;
    const { subject, subjectaltname = "" } = leaf;
    // A name that holds a comma comes in quotes, with the comma escaped.
    const alternatives = subjectaltname.split(", ").flatMap((entry) => /^(?:DNS|URI):([^"].*)$/.exec(entry)?.[1] ?? []);
    const names = (alternatives.length > 0 ? alternatives : [subject?.CN ?? []].flat()).map((one) => one.toLowerCase());
    this.#peers.set(socket, {
      names,
      validTo: Date.parse(leaf.valid_to),
      chain: chainOf(leaf),
      trustedBy: this.#authorities,
    });
  }

  /** Its DNS and URI names, or else its common name; or why it is not accepted. Undefined if there is none. */
  namesOn(socket: Socket): string[] | string | undefined {
    const peer = this.#peers.get(socket);
    if (!peer) {
      const presented = socket instanceof TLSSocket && socket.getPeerCertificate()?.raw;
      return presented ? `the client certificate is not accepted (${socket.authorizationError})` : undefined;
    }
    if (peer.validTo < Date.now()) return "the client certificate has expired";
    if (peer.trustedBy !== this.#authorities) {
      const isTrusted = (one: Buffer) => this.#authorities.some(({ raw }) => raw.equals(one));
      const root = peer.chain.at(-1);
      if (!peer.trustedBy.every(({ raw }) => isTrusted(raw)) && !(root && isTrusted(root)))
        return "the authority of the client certificate is no longer trusted";
      peer.trustedBy = this.#authorities;
    }
    return peer.names;
  }
}
