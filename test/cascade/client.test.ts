import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { startCoordinator } from "../../dist/coordinator/exports.js";
import { Endpoint } from "../../dist/shared/client/endpoint.js";
import { TriggerClient } from "../../dist/shared/client/exports.js";
import { Poller } from "../../dist/shared/client/poller.js";
import { startCdn, TOKENS } from "../harness/cdn.js";
import { holding, isPost, onlyRfc8007, startProxy, startTransit, triggersOf } from "../harness/dcdn.js";
import { run } from "../harness/processes.js";
import { scratchFolder } from "../harness/scratch.js";
import { timeWindow, triggerOf } from "../harness/triggers.js";

const PURGE = triggerOf({ urls: ["/a"] });
const clientOf = (url, options = {}) => new TriggerClient({ url, token: TOKENS.studio, ...options });
const serving = (answer) => startProxy({}, answer);

test("create, list, modify, wait, cancel and delete, from a coordinator's bare address", async () => {
  const cdn = await startCdn();
  await cdn.warm("/a");
  const client = clientOf(cdn.url);
  const later = { ...PURGE, extensions: [timeWindow(3600)] };
  const [first, second] = [await client.create({ ...later, labels: ["a=b"] }), await client.create(later)];
  expect(await client.list({ state: "pending" })).toEqual([first.url, second.url]);
  expect(await client.list({ label: "a=b", state: "pending" })).toEqual([first.url]);
  expect(await client.list({ label: "a=c" })).toEqual([]);

  const seen = [];
  const waiting = client.wait(first, { onProgress: ({ state }) => seen.push(state) });
  await expect.poll(() => seen).toEqual(["pending"]);
  await client.modify(first, { extensions: [] });
  expect(await waiting).toMatchObject({ state: "complete", totals: { objects: 1, bytes: 10, nodes: 1 } });
  expect(seen.at(-1)).toBe("complete");

  const stop = new AbortController();
  const onProgress = () => stop.abort(new Error("enough"));
  await expect(client.wait(second, { signal: stop.signal, onProgress })).rejects.toThrow("enough");
  expect(await client.cancel(second)).toMatchObject({ state: "cancelled", errors: [{ cdnId: "AS64500:0" }] });
  await client.delete(second.url);
  await expect(client.get(second)).rejects.toMatchObject({
    status: 404,
    message: expect.stringMatching(/^GET http.*: 404 Not Found: there is no trigger/),
  });
});

test("it speaks RFC 8007 to a server that knows nothing else, and says what that cannot do", async () => {
  const proxy = await startProxy(await startCdn({ nodes: [] }), onlyRfc8007);
  const url = `${proxy.url}/cit/v1`;
  await expect(clientOf(url).create(PURGE)).rejects.toThrow("needs the sender's CDN provider ID");
  await expect(clientOf(url, { edition: "v2" }).create(PURGE)).rejects.toThrow("does not speak the 2nd edition");

  const client = clientOf(url, { cdnId: "AS1:0" });
  const trigger = await client.create(PURGE);
  expect(trigger).toMatchObject({ state: "active", document: { trigger: { type: "purge" } } });
  expect(await client.list({ state: "active" })).toEqual([trigger.url]);
  await expect(client.create(triggerOf({ regex: "a" }))).rejects.toThrow("RFC 8007 cannot express a regex");
  await expect(client.modify(trigger, {})).rejects.toThrow("cannot modify a trigger");
  expect(await client.cancel(trigger)).toMatchObject({ state: "cancelled" });
});

test("a request whose answer is lost is repeated, and takes effect once", async () => {
  const cdn = await startCdn({ nodes: [] });
  const toLose = new Set(["POST", "DELETE"]);
  const proxy = await startProxy(cdn, async ({ method }, pass) => {
    const answer = await pass();
    if (toLose.delete(method)) throw new Error("the connection breaks");
    return answer;
  });
  const client = clientOf(proxy.url);
  const trigger = await client.create(PURGE);
  expect(proxy.requests.filter(isPost)).toHaveLength(2);
  expect(await triggersOf(cdn)).toHaveLength(1);
  await client.delete(trigger);
  expect(await triggersOf(cdn)).toEqual([]);
});

test("it reads the spellings of the draft's examples, and relative URLs", async () => {
  const resources = {
    "/root/": { collections: [{ uri: "all" }] },
    "/root/all": { triggers: ["t/1"] },
    "/root/t/1": { state: "canceled", errors: [{ error: "ECANCELED", description: "two\nlines", cdn: "AS2:0" }] },
  };
  const server = await serving(({ path }) =>
    path === "/root" ? { status: 301, headers: { location: "/root/" } } : { status: 200, json: resources[path] },
  );
  const client = clientOf(`${server.url}/root`);
  const [url] = await client.list();
  expect(await client.get(url)).toMatchObject({
    state: "cancelled",
    errors: [{ code: "ecancelled", description: "two lines", cdnId: "AS2:0" }],
  });
});

test("the token goes to no other origin, and into no message", async () => {
  const other = await serving(() => ({ status: 200, json: { state: "complete" } }));
  const server = await serving(({ path, headers }) =>
    path === "/away"
      ? { status: 307, headers: { location: other.url } }
      : { status: 403, json: { detail: `no to\n${headers.authorization}` } },
  );
  const client = clientOf(server.url);
  for (const url of [other.url, `${server.url}/away`])
    await expect(client.get(url)).rejects.toThrow("the credentials go to no other origin");
  expect(other.requests).toEqual([]);
  await expect(client.list()).rejects.toThrow(/403 Forbidden: no to Bearer \[token\]$/);
});

test("answers that are too large, too slow or no CI/T fail clearly, and Retry-After is not cut short", async () => {
  const never = holding(() => true);
  const answers = {
    "/large": () => ({ status: 200, json: { padding: "x".repeat(2000) } }),
    "/slow": never.intercept,
    "/other": () => ({ status: 200, json: { hello: 1 } }),
    "/busy": () => ({ status: 429, headers: { "retry-after": "120" } }),
  };
  const server = await serving((request) => answers[request.path](request));
  const list = (path, options = {}) => clientOf(server.url + path, options).list();
  await expect(list("/large", { maxAnswerBytes: 1000 })).rejects.toThrow("larger than 1000 bytes");
  await expect(list("/slow", { timeoutMs: 50, retryForMs: 0 })).rejects.toThrow("no answer within 0.05 s");
  await expect(list("/other")).rejects.toThrow("is no trigger index");
  await expect(list("/busy")).rejects.toMatchObject({ status: 429, transient: true, retryAfterMs: 120_000 });
  expect(server.requests.filter(({ path }) => path === "/busy")).toHaveLength(1);
});

test("the pause between polls follows Cache-Control and Retry-After, unless the server holds requests", async () => {
  let extra = {};
  const server = await serving(({ headers }) => ({
    ...(headers["if-none-match"] ? { status: 304 } : { status: 200, json: { state: "active" } }),
    headers: { etag: '"1"', "cache-control": "private, max-age=60", ...extra },
  }));
  const poller = new Poller(new Endpoint({ url: server.url }), server.url);
  const pauseWith = async (headers) => {
    extra = headers;
    return (await poller.poll(true)).pauseMs;
  };
  await pauseWith({});
  expect(await pauseWith({ age: "20" })).toBe(40_000);
  expect(await pauseWith({ "retry-after": "90" })).toBe(90_000);
  expect(await pauseWith({ "preference-applied": "wait=25" })).toBeLessThanOrEqual(100);
});

test("the client and the cascade present a certificate, and trust only the given authority", async () => {
  const [cert, key] = ["cert.pem", "key.pem"].map((name) => join(scratchFolder(), name));
  const subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"];
  const curve = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"];
  const made = await run("openssl", ["req", "-x509", ...curve, ...subject, "-keyout", key, "-out", cert]);
  expect(made.status, made.stderr).toBe(0);
  const tls = { ca: readFileSync(cert), cert: readFileSync(cert), key: readFileSync(key) };
  const server = createServer({ ...tls, requestCert: true }, (request, response) =>
    response
      .writeHead(isPost(request) ? 201 : 200, { location: "/1", connection: "close" })
      .end(JSON.stringify(isPost(request) ? { state: "complete", "total-objects-count": 3 } : { collections: [] })),
  ).listen(0, "127.0.0.1");
  await once(server, "listening");
  onTestFinished(() => void server.close());
  const url = `https://127.0.0.1:${server.address().port}/`;

  expect(await new TriggerClient({ url, tls }).create(PURGE)).toMatchObject({ state: "complete" });
  await expect(new TriggerClient({ url }).create(PURGE)).rejects.toThrow("self-signed certificate");
  const top = await startTransit(1, [{ url, ca: cert, cert, key }], { nodes: [] });
  expect(await top.run({ urls: ["/a"] })).toMatchObject({ state: "complete", "total-objects-count": 3 });
});

test("cdni-triggers/client loads no native addon", async () => {
  const program = `
    const { TriggerClient } = await import("cdni-triggers/client");
    const addons = process.report.getReport().sharedObjects.filter((file) => file.endsWith(".node"));
    console.log(JSON.stringify([typeof TriggerClient, addons]));`;
  const { stdout, stderr } = await run(process.execPath, ["--input-type=module", "-e", program]);
  expect(JSON.parse(stdout), stderr).toEqual(["function", []]);
});

const DCDN = { url: "https://dcdn.example/cit", token: "secret" };

test.each([
  [[{ url: "https://me:secret@dcdn.example/" }], [], "downstream[0].url: must hold no user name or password"],
  [[{ ...DCDN, ca: "absent.pem" }], [], "absent.pem: there is no such file"],
  [[{ ...DCDN, "rewrite-hosts": { "*.example.com": "b.example" } }], [], "the key must be a host name"],
  [[DCDN, DCDN], [], "downstream[1].url: is also the URL of tenants[0].downstream[0]"],
  [[DCDN], [DCDN], "tenants[1].downstream[0]: must have other credentials at this dCDN than tenants[0]"],
])("downstream settings that cannot work are refused: %j", async (first, second, message) => {
  const tenants = [first, second].map((downstream, n) => ({
    name: `t${n}`,
    token: `t${n}`,
    hosts: [`h${n}.example`],
    downstream,
  }));
  const settings = { "cdn-id": "AS1:0", listen: "127.0.0.1:0", store: join(scratchFolder(), "db"), tenants };
  const error = await startCoordinator({ ...settings, agents: { token: "a" } }).catch((error) => error);
  expect(error.message).toContain(message);
  expect(error.message).not.toContain("secret");
});
