import type { FastifyInstance, FastifyReply, FastifyRequest } from "fastify";
import type { z } from "zod";
import type { Tenant } from "../tenant.js";
import { unauthorized } from "./problem.js";

/** An authenticated request. */
export interface Call {
  request: FastifyRequest;
  reply: FastifyReply;
  tenant: Tenant;
  /** Its Content-Type, as sent. */
  mediaType: string | undefined;
  /** The `:name` of its path. */
  name: string;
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

/** The credential alone decides the tenant, and is checked before a body is read. */
export function addUcdnRoutes(
  app: FastifyInstance,
  tenantOf: (request: FastifyRequest) => Tenant | undefined,
  routes: Route[],
): void {
  const admitted = new WeakMap<FastifyRequest, Pick<Call, "tenant" | "mediaType">>();
  for (const { method, url, handle } of routes) {
    app.route<{ Params: { name?: string } }>({
      // Fastify's own HEAD routes would give a 304 a Content-Length of 0.
      method: method === "GET" ? ["HEAD", "GET"] : method,
      url,
      async onRequest(request) {
        const { authorization, "content-type": mediaType } = request.headers;
        const tenant = tenantOf(request);
        if (!tenant) throw unauthorized(authorization, "a uCDN's");
        admitted.set(request, { tenant, mediaType });
        // The handlers judge the media type. Fastify would refuse some spellings of it that they accept.
        if (method !== "GET") request.headers["content-type"] = "application/octet-stream";
      },
      handler(request, reply) {
        const caller = admitted.get(request);
        if (!caller) throw unauthorized(undefined, "a uCDN's");
        return handle({ request, reply, ...caller, name: request.params.name ?? "" });
      },
    });
  }
}
