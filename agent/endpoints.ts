import { type IncomingMessage, type Server, type ServerResponse, STATUS_CODES } from "node:http";
import type { Registry } from "prom-client";
import { messageOf } from "../shared/errors.js";
import { fromWireBytes, parseUrl } from "../shared/match/url.js";
import { createServer, type ServerTls } from "../shared/tls.js";
import type { Sites } from "./sites.js";

/** A status, and why if that is not 200. */
type Outcome = [status: number, detail?: string];

function answer(response: ServerResponse, status: number, type: string, body: object): void {
  response.writeHead(status, { "content-type": type, "cache-control": "no-store" }).end(`${JSON.stringify(body)}\n`);
}

/** nginx's auth_request takes no refusal but 401 and 403, so every refusal is 403. */
function authorize({ headers }: IncomingMessage, sites: Sites): Outcome {
  const header = (name: string) => headers[name]?.toString();
  const written = header("x-original-url");
  if (!written) return [400, "X-Original-URL is missing: include cit-authorize.conf in nginx's server block"];
  try {
    const url = fromWireBytes(written);
    const pass = header("cit-preposition");
    if (pass && sites.isPassFor(url, pass)) return [200];
    const access = sites.accessTo(parseUrl(url), {
      address: header("x-real-ip"),
      country: header("x-client-country"),
      subdivision: header("x-client-subdivision"),
      asn: header("x-client-asn"),
    });
    return access.allowed ? [200] : [403, access.reason];
  } catch (error) {
    return [403, `X-Original-URL: ${messageOf(error)}`];
  }
}

/** The agent's own listener, for load balancers, the cache and Prometheus. */
export function createEndpoints(
  { whyUnready, sites, metrics }: { whyUnready(): string | undefined; sites: Sites; metrics: Registry },
  tls: ServerTls | undefined,
): Server {
  return createServer(tls, (request, response) => {
    const send = ([status, detail]: Outcome, fine: object = {}) =>
      detail
        ? answer(response, status, "application/problem+json", { title: STATUS_CODES[status], status, detail })
        : answer(response, status, "application/json", fine);
    switch (request.url?.split("?")[0]) {
      case "/ready": {
        const reason = whyUnready();
        return send([reason ? 503 : 200, reason], { ready: true });
      }
      case "/authorize":
        return send(authorize(request, sites), { allowed: true });
      case "/metrics":
        return metrics.metrics().then(
          (text) => response.writeHead(200, { "content-type": metrics.contentType }).end(text),
          (error) => send([500, messageOf(error)]),
        );
      default:
        return send([404, "there is no such resource; try /ready"]);
    }
  });
}
