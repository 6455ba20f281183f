import type { IncomingMessage } from "node:http";
import { isDeepStrictEqual } from "node:util";
import type { CoordinatorConfig } from "../config.js";
import { ClientCertificates } from "./certificates.js";
import { JwtCheck } from "./jwt.js";
import { digestOf, NODE_ID } from "./settings.js";

export type Kind = "tenant" | "agent" | "operator";

/** Whom a credential stands for. `via` names the credential, without giving it away. */
export interface Principal {
  kind: Kind;
  /** The tenant, or the node; empty for the operator, and for the fleet's token. */
  name: string;
  via: string;
}

/** `given` is whether there was a credential at all. */
export interface Stranger {
  kind: "stranger";
  refusal: string;
  given: boolean;
}

const WHOSE: Record<Kind, string> = { tenant: "a uCDN's", agent: "an agent's", operator: "the operator's" };

const stranger = (refusal: string, given = true): Stranger => ({ kind: "stranger", refusal, given });

/** Who a request is from. A credential stands for one principal, so none opens the routes of another kind. */
export class Gate {
  readonly certificates = new ClientCertificates();
  /** By digest: looking one up takes a time that tells nothing about any token. */
  #tokens = new Map<string, Principal>();
  #names = new Map<string, Principal>();
  #jwts: { name: string; check: JwtCheck }[] = [];

  constructor(readonly config: CoordinatorConfig) {
    this.reload();
  }

  /** To be called when the configuration has changed. */
  reload(): void {
    const { tenants, agents, operator, tls, trusted } = this.config;
    const holders = [
      ...tenants.map(({ name, token, certificate }) => ({ kind: "tenant" as const, name, token, certificate })),
      ...Object.entries(agents.nodes).map(([name, node]) => ({ kind: "agent" as const, name, ...node })),
      { kind: "agent" as const, name: "", token: agents.token, certificate: [] },
      { kind: "operator" as const, name: "", token: operator?.token, certificate: [] },
    ];
    [this.#tokens, this.#names] = [new Map(), new Map()];
    for (const { kind, name, token = [], certificate = [] } of holders) {
      for (const [place, digest] of token.entries())
        this.#tokens.set(digest, { kind, name, via: `token ${place + 1}` });
      for (const one of certificate) this.#names.set(one, { kind, name, via: `certificate of ${one}` });
    }
    this.#jwts = tenants.flatMap(({ name, jwt }) => {
      // One that is kept keeps its keys, too.
      const kept = this.#jwts.find(({ check }) => check.ca === trusted && isDeepStrictEqual(check.settings, jwt));
      return jwt ? [{ name, check: kept?.check ?? new JwtCheck(jwt, trusted) }] : [];
    });
    this.certificates.trust(tls?.["client-ca"]);
  }

  /** An Authorization header decides; without one, the certificate does. Throws `KeysUnavailable`. */
  async admit(request: IncomingMessage, kind: Kind): Promise<Principal | Stranger> {
    const { authorization } = request.headers;
    const found = await (authorization === undefined
      ? this.#byCertificate(request)
      : this.#byToken(authorization, kind));
    if (found?.kind === kind || found?.kind === "stranger") return found;
    return authorization === undefined
      ? stranger(`the client certificate is not ${WHOSE[kind]}`)
      : stranger(`the Authorization header does not hold ${WHOSE[kind]} bearer token`);
  }

  /** Why an agent may not speak for a node; undefined if it may. */
  faultOfAgent({ name, via }: Principal, node: string): string | undefined {
    const { nodes, revoked } = this.config.agents;
    if (revoked.some((one) => one.toLowerCase() === node.toLowerCase())) return "this node-id has been revoked";
    if (name === "") return Object.hasOwn(nodes, node) ? "this node-id has a credential of its own" : undefined;
    // A certificate's names come in lower case.
    const isOwn =
      name === node || (via.startsWith("certificate") && !Object.hasOwn(nodes, name) && name === node.toLowerCase());
    return isOwn ? undefined : "the credential is that of another node-id";
  }

  async #byToken(authorization: string, kind: Kind): Promise<Principal | Stranger | undefined> {
    const token = /^bearer +(\S+) *$/i.exec(authorization)?.[1] ?? "";
    const known = this.#tokens.get(digestOf(token));
    const meant = known || kind !== "tenant" ? [] : this.#jwts.filter(({ check }) => check.isMeant(token));
    const [only] = meant;
    if (!only) return known;
    if (meant.length > 1) return stranger("the JWT has the audiences of several uCDNs");
    const verdict = await only.check.verify(token);
    return "via" in verdict ? { kind: "tenant", name: only.name, ...verdict } : stranger(verdict.refusal);
  }

  #byCertificate({ socket }: IncomingMessage): Principal | Stranger | undefined {
    const names = this.certificates.namesOn(socket);
    if (names === undefined) return stranger("the Authorization header is missing: send a bearer token", false);
    if (typeof names === "string") return stranger(names);
    const [first, ...others] = names.flatMap((name) => this.#names.get(name) ?? this.#nodeNamed(name) ?? []);
    const isAmbiguous = others.some(({ kind, name }) => kind !== first?.kind || name !== first.name);
    return isAmbiguous ? stranger("the client certificate has the names of several clients") : first;
  }

  #nodeNamed(name: string): Principal | undefined {
    const [before, after] = this.config.agents.certificate?.split(NODE_ID) ?? [];
    if (before === undefined || after === undefined || !name.startsWith(before) || !name.endsWith(after))
      return undefined;
    const node = name.slice(before.length, name.length - after.length);
    return node ? { kind: "agent", name: node, via: `certificate of ${name}` } : undefined;
  }
}
