import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { startCdn } from "../harness/cdn.js";
import { sendObject } from "../harness/origin.js";
import { createAuthority } from "../harness/pki.js";
import { freePort, scratchFolder } from "../harness/scratch.js";
import { byTags, notHits, TRICKY_FILES, TRICKY_TAGS, tagged } from "../harness/tags.js";
import { expectGone, hlsTitle, replaceAtOrigin } from "../harness/titles.js";
import { HOST, published, spec, totals } from "../harness/triggers.js";

const cache = "trafficserver";
const LOWER_BOUND = { state: "complete", "state-reason": expect.stringContaining("lower bound") };
const STATIC = { host: "static.example.com" };
const warningsOf = async (cdn) => (await cdn.operator("/api/nodes")).nodes[0].warnings;

test("a cache that was warm before the script loses only what removals name", async () => {
  const files = { ...TRICKY_FILES };
  const cacheSettings = { found: true, records: { "cache.dir.sync_frequency": 1 } };
  const cdn = await startCdn({ cache, cacheSettings, files, nodes: [] });
  const node = await cdn.addNode("boston");
  const paths = [
    "/a%7eb",
    "/film/1",
    "/Film/2?v=1",
    "/films",
    "/film-1",
    "/film-12",
    "/lines",
    "/groups",
    "/utf-8",
    "/none",
  ];
  await cdn.warm(...paths);
  await node.get("/film/1", { host: "other.example.net" });
  await node.cache.untilSaved();
  await node.cache.adopt();
  await node.startAgentUntilReady();
  await expect.poll(() => warningsOf(cdn)).toEqual([expect.stringContaining("lower bound")]);

  const removals = [
    [{ urls: ["/a~b"] }, ["/a%7eb"]],
    [{ pattern: published("/film/*") }, ["/film/1", "/Film/2?v=1"]],
    ...TRICKY_TAGS.filter(([tag]) => ["film-1", "four", 'q"uo,te', "città"].includes(tag)).map(([tag, reached]) => [
      byTags(tag),
      reached,
    ]),
  ];
  for (const [removal, gone] of removals) {
    expect(await cdn.run(removal)).toMatchObject(LOWER_BOUND);
    expect(await notHits(node, paths)).toEqual(gone);
  }
  expect(await cdn.run({ action: "invalidate", urls: ["/none"] })).toMatchObject(totals(1, 5, 1));
  expect([await node.get("/none"), await node.get("/film/1", { host: "other.example.net" })]).toEqual([
    "REVALIDATED",
    "HIT",
  ]);

  // Once the cache has been written over, the counts are exact.
  files["/large"] = "x".repeat(5e6);
  for (let number = 0; number < 28; number++) await node.get(`/large?${number}`);
  await cdn.warm("/a");
  await expect.poll(() => warningsOf(cdn)).toEqual([]);
  expect(await cdn.run({ urls: ["/a"] })).not.toHaveProperty("state-reason");
});

test("without pristine_host_hdr, a removal on one host reaches what another has filled", async () => {
  const files = { "/tagged": tagged({ xkey: "x" }) };
  const cdn = await startCdn({ cache, cacheSettings: { records: { "url_remap.pristine_host_hdr": 0 } }, files });
  const [node, paths] = [cdn.nodes[0], ["/a", "/film/1", "/tagged", "/kept"]];
  await notHits(node, paths, { host: "nobody.example" });
  expect(await cdn.run({ urls: ["/a"] })).toMatchObject(totals(1, 10, 1));
  expect(await notHits(node, paths)).toEqual(["/a"]);
  expect(await cdn.run({ pattern: published("/film/*") })).toMatchObject(LOWER_BOUND);
  await cdn.run(byTags("x"));
  expect(await notHits(node, paths)).toEqual(["/film/1", "/tagged"]);
  expect(await cdn.run({ action: "preposition", urls: ["/kept", "/new"] })).toMatchObject({
    state: "complete",
    ...totals(2, 25, 1),
  });
  await expect.poll(() => warningsOf(cdn)).toEqual([expect.stringContaining("pristine_host_hdr")]);
  expect(await node.get("/new", STATIC)).toBe("HIT");
});

test("cachekey's keys are reached: without the query, with a header, and in another generation", async () => {
  const plugins = "@plugin=cachekey.so @pparam=--include-params=v @pparam=--include-headers=x-kind";
  const rule = `${plugins} @plugin=conf_remap.so @pparam=proxy.config.http.cache.generation=7`;
  const cdn = await startCdn({ cache, cacheSettings: { rule } });
  const [node] = cdn.nodes;
  await cdn.warm("/a?token=1", "/a?v=2", "/b?token=1", "/c?token=1");
  for (const kind of ["x", "y"]) await node.get("/d", { "x-kind": kind });
  expect(await cdn.run({ urls: ["/a"] })).toMatchObject({ "total-objects-count": 1 });
  expect(await cdn.run({ urls: ["/d"] })).toMatchObject({ "total-objects-count": 2 });
  await cdn.run({ specs: [spec("uri-regex-match", { regex: "^/b\\?token=2", "match-query-string": true })] });
  await cdn.run({ regex: "\\.vtt$" });
  expect(await notHits(node, ["/a?token=2", "/a?v=2", "/b?token=2", "/c?token=2"])).toEqual([
    "/a?token=2",
    "/b?token=2",
  ]);
  expect(await node.get("/d", { "x-kind": "y" })).toBe("MISS");
});

test.each([
  ["the host", ""],
  ["the host and the first segment", String.raw`--capture-path=/^[^\/]*(.*)/x$1/`],
])("a global cachekey that drops %s does not lead the agent's requests to the home page", async (_, option) => {
  const cdn = await startCdn({ cache, cacheSettings: { plugins: `cachekey.so --static-prefix=all ${option}` } });
  await cdn.warm("/", "/film/a");
  expect(await cdn.run({ urls: ["/film/a"] })).toMatchObject({ state: "complete", "total-objects-count": 1 });
  expect(await notHits(cdn.nodes[0], ["/", "/film/a"])).toEqual(["/film/a"]);
});

test("a global cachekey that leads the agent's requests to an object is refused by name", async () => {
  const cdn = await startCdn({
    cache,
    cacheSettings: { plugins: "cachekey.so --static-prefix=all --remove-path=true" },
    nodes: [],
  });
  const node = await cdn.addNode("boston");
  await node.get("/");
  await node.startAgent();
  await expect.poll(async () => (await node.readiness()).json.detail).toMatch(/cache key of another.*plugin.config/);
  expect(await node.get("/")).toBe("HIT");
});

test("slices count as one object, are all removed even past a hole, and are read as one manifest", async () => {
  const rule = "@plugin=slice.so @pparam=--blockbytes-test=64 @plugin=cache_range_requests.so";
  const title = hlsTitle();
  const files = { ...title, "/a": "x".repeat(300), "/b": "x".repeat(300) };
  const cdn = await startCdn({ cache, cacheSettings: { rule }, files });
  const [node] = cdn.nodes;
  expect(await cdn.run({ action: "preposition", urls: ["/a"] })).toMatchObject({
    state: "complete",
    ...totals(1, 300, 1),
  });
  expect(await cdn.run({ action: "invalidate", urls: ["/a"] })).toMatchObject(totals(1, 300, 1));
  cdn.origin.takeRequests();
  await node.ask("/a");
  expect(cdn.origin.takeRequests().map(({ conditional }) => conditional)).toEqual(Array(5).fill(true));

  await node.ask("/b", { range: "bytes=200-299" });
  files["/a"] = files["/b"] = "y".repeat(300);
  expect(await cdn.run({ pattern: "/?" })).toMatchObject({ "total-objects-count": 2 });
  for (const path of ["/a", "/b"]) expect((await node.ask(path)).text).toBe(files["/a"]);

  await cdn.warm(...Object.keys(title));
  replaceAtOrigin(cdn, title);
  expect(await cdn.run({ lists: { [Object.keys(title)[0]]: "hls" } })).toMatchObject({ state: "complete" });
  await expectGone(node, title);

  files["/c"] = (request, response) =>
    sendObject(
      request,
      response,
      "z".repeat(300),
      request.headers.range.includes("=64-") && { "cache-control": "no-store" },
    );
  expect(await cdn.run({ action: "preposition", urls: ["/c"] })).toMatchObject({ errors: [{ error: "econtent" }] });
});

test("tags and variants that a plugin makes are counted and removed", async () => {
  const settings = join(scratchFolder(), "rewrite.config");
  writeFileSync(settings, "cond %{READ_RESPONSE_HDR_HOOK}\n  set-header Cache-Tag added\n  set-header Vary Origin\n");
  const cdn = await startCdn({ cache, cacheSettings: { rule: `@plugin=header_rewrite.so @pparam=${settings}` } });
  const origins = ["https://a.example", "https://b.example"].map((origin) => ({ origin }));
  for (const headers of origins) await cdn.nodes[0].get("/a", headers);
  expect(await cdn.run(byTags("added"))).toMatchObject(totals(2, 20, 1));
  for (const headers of origins) expect(await cdn.nodes[0].get("/a", headers)).toBe("MISS");
});

test("what the compress plugin stores is counted and removed", async () => {
  const settings = join(scratchFolder(), "compress.config");
  writeFileSync(
    settings,
    "cache true\ncompressible-content-type text/*\nsupported-algorithms gzip\nminimum-content-length 1\n",
  );
  const files = { "/a": tagged({ "content-type": "text/plain" }, "x".repeat(5000)) };
  const cdn = await startCdn({ cache, cacheSettings: { plugins: `compress.so ${settings}` }, files });
  const [node, gzip] = [cdn.nodes[0], { "accept-encoding": "gzip" }];
  expect((await node.ask("/a", gzip)).headers["content-encoding"]).toBe("gzip");
  await node.ask("/a");
  expect((await cdn.run({ regex: "a$" }))["total-objects-count"]).toBeGreaterThan(0);
  expect(await node.get("/a", gzip)).toBe("MISS");
});

test("a host that is mapped only under https is prepositioned through tls-url, and purged", async () => {
  const [port, { files }] = [await freePort(), await (await createAuthority()).issue(HOST)];
  const cacheSettings = {
    tls: { port, ...files },
    remap: (origin) => `map http://cit.invalid/ http://127.0.0.1:9/\nmap https://${HOST}/ ${origin}/`,
  };
  const cdn = await startCdn({ cache, cacheSettings });
  const [node] = cdn.nodes;
  const warm = () => cdn.run({ action: "preposition", urls: ["/a"] });
  expect(await warm()).toMatchObject({ state: "failed", "state-reason": expect.stringContaining("cache.tls-url") });
  await node.stopAgent();
  node.config.cache["tls-url"] = `https://127.0.0.1:${port}`;
  await node.startAgentUntilReady();
  for (const _ of [1, 2]) {
    expect(await warm()).toMatchObject({ state: "complete", ...totals(1, 10, 1) });
    expect(await cdn.run({ urls: ["/a"] })).toMatchObject(totals(1, 10, 1));
    expect(cdn.origin.takeRequests()).toMatchObject([{ conditional: false }]);
  }
});

test("an invalidated object is not served when the origin fails", async () => {
  const cdn = await startCdn({
    cache,
    cacheSettings: { records: { "http.cache.open_write_fail_action": 2, "http.connect_attempts_max_retries": 0 } },
  });
  await cdn.warm("/a", "/b");
  await cdn.run({ action: "invalidate", pattern: "/*" });
  cdn.origin.files["/a"] = (_, response) => response.writeHead(503).end();
  cdn.origin.files["/b"] = (_, response) => response.destroy();
  for (const path of ["/a", "/b"]) expect((await cdn.nodes[0].ask(path)).status).toBeGreaterThanOrEqual(500);
});

test.each([
  ["a global hook", "do_global_cache_lookup_complete = freshen"],
  [
    "a hook of the transaction",
    "function do_global_read_request() ts.hook(TS_LUA_HOOK_CACHE_LOOKUP_COMPLETE, freshen) return 0 end",
  ],
])("a script that makes stale hits fresh in %s cannot serve an invalidated object", async (_, hook) => {
  const script = join(scratchFolder(), "fresh.lua");
  const freshen = `local function freshen()
    if ts.http.get_cache_lookup_status() == TS_LUA_CACHE_LOOKUP_HIT_STALE then
      ts.http.set_cache_lookup_status(TS_LUA_CACHE_LOOKUP_HIT_FRESH)
    end
    return 0
  end`;
  writeFileSync(script, `${freshen}\n${hook}`);
  const cdn = await startCdn({ cache, cacheSettings: { plugins: `tslua.so --states=4 ${script}` } });
  const [node] = cdn.nodes;
  await cdn.warm("/a");
  for (const body of ["second", "the third"]) {
    cdn.origin.files["/a"] = body;
    expect(await cdn.run({ action: "invalidate", urls: ["/a"] })).toMatchObject({ "total-objects-count": 1 });
    expect((await node.ask("/a")).text).toBe(body);
    await expect.poll(() => node.get("/a")).toBe("HIT");
    expect((await node.ask("/a")).text).toBe(body);
  }
});
