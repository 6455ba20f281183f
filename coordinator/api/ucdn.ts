import type { FastifyInstance, FastifyReply, FastifyRequest } from "fastify";
import type { Tenant, Tenants } from "../tenants.js";
import { unauthorized } from "./problem.js";
import type { Call } from "./resources.js";

type Handler = (call: Call & { mediaType: string | undefined }, name: string) => Promise<FastifyReply>;

/** Adds a route for uCDNs. The handler gets the path's `:name`. */
export type Route = (method: "GET" | "POST" | "DELETE", url: string, handler: Handler) => void;

/** The credential alone decides the tenant, and is checked before a body is read. */
export function ucdnRoutes(app: FastifyInstance, tenants: Tenants): Route {
  const admitted = new WeakMap<FastifyRequest, { tenant: Tenant; mediaType: string | undefined }>();
  return (method, url, handler) => {
    app.route<{ Params: { name?: string } }>({
      method,
      url,
      async onRequest(request) {
        const { authorization, "content-type": mediaType } = request.headers;
        const tenant = tenants.credentials.holderOf(authorization);
        if (!tenant) throw unauthorized(authorization, "a uCDN's");
        admitted.set(request, { tenant, mediaType });
        // The handlers judge the media type. Fastify would refuse some spellings of it that they accept.
        if (method !== "GET") request.headers["content-type"] = "application/octet-stream";
      },
      handler(request, reply) {
        const caller = admitted.get(request);
        if (!caller) throw unauthorized(undefined, "a uCDN's");
        return handler({ request, reply, ...caller }, request.params.name ?? "");
      },
    });
  };
}
