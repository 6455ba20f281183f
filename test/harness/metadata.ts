import { hash } from "node:crypto";
import { startCdn } from "./cdn.js";
import { startServer } from "./origin.js";
import { HOST, spec } from "./triggers.js";

export function generic(type, value, flags = {}) {
  return { "generic-metadata-type": `MI.${type}`, "generic-metadata-value": value, ...flags };
}

export const group = (ccid) => generic("Grouping", { ccid });

export const level = (metadata, ...paths) => ({ metadata, paths });

export const path = (pattern, metadata, ...paths) => ({
  "path-pattern": { pattern },
  "path-metadata": Array.isArray(metadata) ? level(metadata, ...paths) : metadata,
});

export const indexOf = (hostMetadata, host = HOST) => ({ hosts: [{ host, "host-metadata": hostMetadata }] });

export function sourcesAt(...urls) {
  return generic("SourceMetadata", {
    sources: urls.map((url) => ({ endpoints: [new URL(url).host], protocol: "http/1.1" })),
  });
}

/** A LocationACL from rules such as ["allow", "countrycode", "us"]. */
export function locationAcl(...rules) {
  const rule = ([action, type, ...values]) => ({
    action,
    footprints: [{ "footprint-type": type, "footprint-value": values }],
  });
  return generic("LocationACL", { locations: rules.map(rule) });
}

/** Serves `documents` by path, as JSON that is fresh for an hour. A document may be text, or a handler. */
export async function startMetadataServer(documents) {
  const server = { documents, requests: [], headers: { "cache-control": "max-age=3600" }, down: false, url: "" };
  server.url = await startServer((request, response) => {
    server.requests.push({ url: request.url, headers: request.headers });
    const document = documents[request.url];
    if (server.down) return request.socket.destroy();
    if (typeof document === "function") return document(request, response);
    if (document === undefined) return response.writeHead(404).end();
    const body = typeof document === "string" || Buffer.isBuffer(document) ? document : JSON.stringify(document);
    const headers = { etag: `"${hash("md5", body)}"`, "content-type": "application/json", ...server.headers };
    response.writeHead(request.headers["if-none-match"] === headers.etag ? 304 : 200, headers).end(body);
  });
  return server;
}

/** A CDN whose tenant "studio" has its HostIndex at /index among the documents. */
export async function startMetadataCdn(documents, { headers, index = {}, ...options } = {}) {
  const metadata = await startMetadataServer(documents);
  if (headers) metadata.headers = headers;
  const studio = { hosts: undefined, "host-index": { url: `${metadata.url}/index`, ...index } };
  const cdn = await startCdn({ studio, ...options });
  const about = (...paths) => spec("urls", { urls: paths.map((one) => metadata.url + one) }, "metadata");
  return Object.assign(cdn, {
    metadata,
    about,
    refetch: (...paths) => cdn.run({ action: "invalidate", specs: [about(...paths)] }),
  });
}
