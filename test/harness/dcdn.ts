import { startCdn, TOKENS } from "./cdn.js";
import { ask } from "./http.js";
import { startServer } from "./origin.js";
import { barrier } from "./scratch.js";

/** An entry of `downstream` for the tenant "studio" of a CDN, or of a proxy before one. */
export const towards = ({ url }, settings = {}, path = "/cit/v2") => ({
  url: url + path,
  token: TOKENS.studio,
  ...settings,
});

/** A CDN with the ID AS6450N:0, whose tenant "studio" has these dCDNs. */
export function startTransit(number, downstream = [], { settings = {}, studio = {}, ...options } = {}) {
  return startCdn({
    settings: { "cdn-id": `AS6450${number}:0`, ...settings },
    studio: { downstream, ...studio },
    ...options,
  });
}

/** All the triggers that a CDN has from "studio", oldest first. */
export async function triggersOf(cdn) {
  const urls = (await cdn.api("/cit/v2/collections/all")).json["trigger-urls"];
  return Promise.all(urls.map((url) => cdn.read({ url })));
}

/**
 * Stands before a CDN and records the requests. `intercept(request, pass)` may give an answer of its own, as
 * { status, headers, json }, or call `pass` for the CDN's.
 */
export async function startProxy(cdn, intercept = (_, pass) => pass()) {
  const proxy = { requests: [], intercept, url: "" };
  proxy.url = await startServer(async (incoming, response) => {
    const body = Buffer.concat(await incoming.toArray()).toString();
    const { method, url: path, headers } = incoming;
    const request = { method, path, headers, json: body && JSON.parse(body) };
    proxy.requests.push(request);
    try {
      const answer = await proxy.intercept(request, () => ask(cdn.url, path, { method, headers, body }));
      const { "content-length": _, "transfer-encoding": __, ...kept } = answer.headers ?? {};
      response.writeHead(answer.status, kept).end(answer.json && JSON.stringify(answer.json));
    } catch {
      response.destroy();
    }
  });
  return proxy;
}

/** Makes a CDN's /cit/v1 a server that knows RFC 8007 alone. */
export const onlyRfc8007 = ({ headers }, pass) =>
  /\.v2/.test(headers["content-type"] ?? "") ? { status: 415 } : pass();

/** Holds the requests that `chosen` picks until `release`: before the CDN gets them, or with `after`, once it has. */
export function holding(chosen, { after = false } = {}) {
  const [reached, released] = [barrier(), barrier()];
  async function intercept(request, pass) {
    if (!chosen(request)) return pass();
    const answer = after ? await pass() : undefined;
    reached.open();
    await released.opened;
    return answer ?? pass();
  }
  return { intercept, reached: reached.opened, release: released.open };
}

export const isPost = ({ method }) => method === "POST";
