import { hash } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { onTestFinished } from "vitest";
import { barrier } from "./scratch.js";

export async function startServer(handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  return `http://127.0.0.1:${server.address().port}`;
}

/** Answers with a body that may be cached for an hour, heeding If-None-Match and Range. */
export function sendObject(request, response, content, extra = {}) {
  const body = Buffer.from(content);
  const headers = { etag: `"${hash("md5", body)}"`, "cache-control": "max-age=3600", ...extra };
  if (request.headers["if-none-match"] === headers.etag) return response.writeHead(304, headers).end();
  const [, first, last] = /^bytes=(\d+)-(\d*)$/.exec(request.headers.range ?? "") ?? [];
  if (!first) return response.writeHead(200, { ...headers, "content-length": body.length }).end(body);
  const part = body.subarray(Number(first), last ? Number(last) + 1 : undefined);
  const range = `bytes ${first}-${Number(first) + part.length - 1}/${body.length}`;
  return response.writeHead(206, { ...headers, "content-length": part.length, "content-range": range }).end(part);
}

/** Serves `files` by path, or else "body of PATH" for any path but those under /missing. A file may be a handler. */
export async function startOrigin(files = {}) {
  const requests = [];
  const holds = new Map();
  const url = await startServer(async (request, response) => {
    const path = request.url.split("?")[0];
    requests.push({ url: request.url, headers: request.headers, conditional: "if-none-match" in request.headers });
    const file =
      files[request.url] ?? files[path] ?? (path.startsWith("/missing") ? undefined : `body of ${request.url}`);
    const hold = holds.get(path);
    holds.delete(path);
    hold?.reached.open();
    await hold?.released.opened;
    if (typeof file === "function") file(request, response);
    else if (file === undefined) response.writeHead(404).end("no such file");
    else sendObject(request, response, file);
  });
  return {
    url,
    files,
    /** The requests since the last call. */
    takeRequests: () => requests.splice(0),
    /** The next request for the path gets the file as it is when the request arrives, but not before `release`. */
    hold(path) {
      const hold = { reached: barrier(), released: barrier() };
      holds.set(path, hold);
      return { reached: hold.reached.opened, release: hold.released.open };
    },
  };
}

/** Files that the origin holds back until `expected` requests are open at once. `most` is the most that ever were. */
export function crowded(paths, expected) {
  const gauge = { open: 0, most: 0 };
  const reached = barrier();
  const serve = async (request, response) => {
    gauge.most = Math.max(gauge.most, ++gauge.open);
    // A moment more, in which any request too many would arrive.
    if (gauge.open === expected) setTimeout(reached.open, 200);
    await reached.opened;
    gauge.open--;
    sendObject(request, response, "body");
  };
  return { gauge, files: Object.fromEntries(paths.map((path) => [path, serve])) };
}
