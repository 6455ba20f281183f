import { Transform } from "node:stream";
import type { FastifyInstance, FastifyReply, FastifyRequest } from "fastify";
import type { z } from "zod";
import type { Audit, AuditEntry } from "../access/audit.js";
import type { Gate } from "../access/gate.js";
import type { Tenant } from "../tenant.js";
import type { Tenants } from "../tenants.js";
import { readJson } from "./body.js";
import { type Problem, unauthorized } from "./problem.js";
import { Throttle } from "./throttle.js";

/** An authenticated request. */
export interface Call {
  request: FastifyRequest;
  reply: FastifyReply;
  tenant: Tenant;
  /** Its Content-Type, as sent. */
  mediaType: string | undefined;
  /** The `:name` of its path. */
  name: string;
  /** Its body, within the limits. Throws `Problem`. */
  json(): object;
  /** Enters what it has done in the audit log. */
  audit(event: AuditEntry["event"], details: object): void;
}

/** Schemas by media type; empty for no body. */
export type Content = Record<string, z.ZodType>;

/** A route, with what the API's description says of it. */
export interface Route {
  method: "GET" | "POST" | "PUT" | "DELETE";
  url: string;
  summary: string;
  /** The optional parameters that it heeds, other than those of a conditional GET. */
  parameters?: ("Prefer" | "Idempotency-Key" | "If-Match" | "status")[];
  body?: Content;
  /** By status. Any other is a problem document. */
  answers: Record<number, Content>;
  handle(call: Call): Promise<FastifyReply>;
}

interface Admitted extends Pick<Call, "tenant" | "mediaType"> {
  via: string;
  take(bytes: number): Problem | undefined;
}

/** The credential alone decides the tenant, and is checked before a body is read. */
export function addUcdnRoutes(
  app: FastifyInstance,
  { gate, tenants, audit }: { gate: Gate; tenants: Tenants; audit: Audit },
  routes: Route[],
): void {
  const { limits } = gate.config;
  const throttle = new Throttle(limits);
  app.decorateRequest("admitted", null);
  const callerOf = (request: FastifyRequest) => request.getDecorator<Admitted>("admitted");

  for (const { method, url, handle } of routes) {
    app.route<{ Params: { name?: string } }>({
      // Fastify's own HEAD routes would give a 304 a Content-Length of 0.
      method: method === "GET" ? ["HEAD", "GET"] : method,
      url,
      async onRequest(request, reply) {
        const caller = await gate.admit(request.raw, "tenant");
        if (caller.kind === "stranger") throw unauthorized(caller);
        const tenant = tenants.named(caller.name);
        if (!tenant) throw unauthorized({ refusal: "this uCDN is not set up yet", given: true });
        const take = throttle.enter(tenant.name, request, reply);
        const mediaType = request.headers["content-type"];
        request.setDecorator<Admitted>("admitted", { tenant, via: caller.via, mediaType, take });
        // The handlers judge the media type. Fastify would refuse some spellings of it that they accept.
        if (method !== "GET") request.headers["content-type"] = "application/octet-stream";
      },
      preParsing(request, _, payload, done) {
        if (method === "GET" || request.headers["transfer-encoding"] === undefined) return done(null, payload);
        const { take } = callerOf(request);
        const counted = new Transform({ transform: (chunk, _, next) => next(take(chunk.length), chunk) });
        payload.on("error", (error) => counted.destroy(error));
        done(null, payload.pipe(counted));
      },
      handler(request, reply) {
        const { tenant, via, mediaType } = callerOf(request);
        const address = request.socket.remoteAddress;
        return handle({
          request,
          reply,
          tenant,
          mediaType,
          name: request.params.name ?? "",
          json: () => readJson(request.body, limits),
          audit: (event, details) => audit.record({ event, by: tenant.name, via, address, ...details }),
        });
      },
    });
  }
}
