import { X509Certificate } from "node:crypto";
import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";

/** Reads the certificates that clients have presented, by the authorities that are trusted now. */
export class ClientCertificates {
  #authorities: X509Certificate[] = [];
  /** A connection may outlast the authority that let it in, so those of its handshake are remembered. */
  readonly #peers = new WeakMap<Socket, { leaf: X509Certificate; names: string[]; trustedBy: X509Certificate[] }>();

  trust(pem: string | undefined): void {
    const blocks = pem?.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
    this.#authorities = blocks.map((block) => new X509Certificate(block));
  }

  /** To be called for each connection, at the end of its handshake. */
  greet(socket: TLSSocket): void {
    if (this.#peers.has(socket)) return;
    // Node.js 20 gives the fields of a certificate no more once it has given the object.
    const { subject, subjectaltname = "" } = socket.authorized ? socket.getPeerCertificate() : {};
    const leaf = socket.authorized ? socket.getPeerX509Certificate() : undefined;
    // A name that holds a comma comes in quotes, with the comma escaped.
    const alternatives = subjectaltname.split(", ").flatMap((entry) => /^(?:DNS|URI):([^"].*)$/.exec(entry)?.[1] ?? []);
    const names = (alternatives.length > 0 ? alternatives : [subject?.CN ?? []].flat()).map((one) => one.toLowerCase());
    if (leaf) this.#peers.set(socket, { leaf, names, trustedBy: this.#authorities });
  }

  /** Its DNS and URI names, or else its common name; or why it is not accepted. Undefined if there is none. */
  namesOn(socket: Socket): string[] | string | undefined {
    const peer = this.#peers.get(socket);
    if (!peer) {
      const presented = socket instanceof TLSSocket && socket.getPeerCertificate()?.raw;
      return presented ? `the client certificate is not accepted (${socket.authorizationError})` : undefined;
    }
    if (Date.parse(peer.leaf.validTo) < Date.now()) return "the client certificate has expired";
    if (peer.trustedBy !== this.#authorities) {
      const isKept = (old: X509Certificate) => this.#authorities.some(({ raw }) => raw.equals(old.raw));
      const isIssuer = ({ publicKey }: X509Certificate) => peer.leaf.verify(publicKey);
      if (!peer.trustedBy.every(isKept) && !this.#authorities.some(isIssuer))
        return "the authority of the client certificate is no longer trusted";
      peer.trustedBy = this.#authorities;
    }
    return peer.names;
  }
}
