import {
  createLocalJWKSet,
  createRemoteJWKSet,
  customFetch,
  decodeJwt,
  errors,
  type JWTVerifyGetKey,
  jwtVerify,
} from "jose";
import { Agent, fetch } from "undici";
import { codeOf, messageOf, quote } from "../../shared/errors.js";
import { TLS_POLICY } from "../../shared/tls.js";
import type { JwtSettings } from "./settings.js";

const CLOCK_TOLERANCE_S = 30;
const COOLDOWN_MS = 5000;
const NOT_THE_TOKENS_FAULT = ["ERR_JOSE_GENERIC", "ERR_JWKS_TIMEOUT", "ERR_JWKS_INVALID"];

/** A token can be neither accepted nor refused. */
export class KeysUnavailable extends Error {}

/** The JWTs of one tenant (RFC 7519). A key set admits no algorithm with a shared secret, nor `none`. */
export class JwtCheck {
  readonly #keys: JWTVerifyGetKey;
  /** On the monotonic clock. Anyone can make us ask, so a failure is not repeated at once. */
  #askAgainAt = 0;

  constructor(
    readonly settings: JwtSettings,
    readonly ca: string | undefined,
  ) {
    const { keys } = settings;
    // Its connections are closed after each answer, so it needs no closing itself.
    const dispatcher = new Agent({ connect: { ...TLS_POLICY, ca }, pipelining: 0, maxResponseSize: 2 ** 20 });
    this.#keys =
      typeof keys === "string"
        ? createRemoteJWKSet(new URL(keys), {
            cooldownDuration: COOLDOWN_MS,
            [customFetch]: async (url, { signal }) => {
              if (performance.now() < this.#askAgainAt) throw new Error("the last request for them has just failed");
              this.#askAgainAt = performance.now() + COOLDOWN_MS;
              const answer = await fetch(url, { signal, dispatcher, redirect: "manual" });
              return answer.status === 200 ? new Response(await answer.text()) : Response.error();
            },
          })
        : createLocalJWKSet(keys);
  }

  /** Whether the token says that it is one of this tenant's. That has still to be verified. */
  isMeant(token: string): boolean {
    const { issuer, audience, subject } = this.settings;
    try {
      const { iss, aud, sub } = decodeJwt(token);
      return iss === issuer && [aud].flat().includes(audience) && (subject === undefined || sub === subject);
    } catch {
      return false;
    }
  }

  /** Gives how it is named in the audit log, or why it is refused. Throws `KeysUnavailable`. */
  async verify(token: string): Promise<{ via: string } | { refusal: string }> {
    const { issuer, audience, subject } = this.settings;
    const options = { issuer, audience, subject, requiredClaims: ["exp"], clockTolerance: CLOCK_TOLERANCE_S };
    const keys: JWTVerifyGetKey = (...args) =>
      Promise.resolve(this.#keys(...args)).catch((error) => {
        if (error instanceof errors.JOSEError && !NOT_THE_TOKENS_FAULT.includes(codeOf(error) ?? "")) throw error;
        throw new KeysUnavailable(messageOf(Object(error).cause ?? error));
      });
    try {
      const { payload } = await jwtVerify(token, keys, options).catch(async (error) => {
        // During a rotation, a token that names no key may be signed by any.
        for await (const key of error instanceof errors.JWKSMultipleMatchingKeys ? error : []) {
          const verified = await jwtVerify(token, key, options).catch(() => undefined);
          if (verified) return verified;
        }
        throw error;
      });
      return { via: payload.sub === undefined ? "JWT" : `JWT of ${quote(String(payload.sub))}` };
    } catch (error) {
      if (error instanceof KeysUnavailable) throw error;
      return {
        refusal:
          error instanceof errors.JWTExpired ? "the JWT has expired" : `the JWT is not valid: ${messageOf(error)}`,
      };
    }
  }
}
