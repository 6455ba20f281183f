import { expect, test } from "vitest";
import { startCdn } from "../harness/cdn.js";
import { ask } from "../harness/http.js";
import { connectByHand } from "../harness/link.js";
import { MEDIA_TYPE, totals, triggerOf } from "../harness/triggers.js";

test("a trigger is created, read, found through the index, and deleted", async () => {
  const cdn = await startCdn();
  const sent = triggerOf({ urls: ["/a"], labels: ["type=video"], "cdn-path": ["AS64496:1"], "x-order": { id: 7 } });
  const created = await cdn.api("/cit/v2", {
    json: { ...sent, ctime: 1, "total-nodes-count": 9 },
    headers: { prefer: "wait=100" },
  });
  const { location } = created.headers;
  expect(created).toMatchObject({
    status: 201,
    headers: { "content-type": MEDIA_TYPE },
    json: { ...sent, state: "complete", ...totals(0, 0, 0) },
  });
  expect(created.json.ctime).toBeGreaterThan(1_700_000_000);
  expect(await cdn.api(location)).toMatchObject({
    status: 200,
    headers: { "content-type": MEDIA_TYPE },
    json: created.json,
  });

  const listing = async () => {
    const index = await cdn.api("/cit/v2");
    expect(index).toMatchObject({
      headers: { "content-type": "application/cdni; ptype=ci-trigger-index.v2" },
      json: { "cdn-id": "AS64500:0", staleresourcetime: 86_400 },
    });
    const members = {};
    for (const view of index.json.collections) {
      const collection = await cdn.api(view["collection-uri"]);
      expect(collection.headers["content-type"]).toBe("application/cdni; ptype=ci-trigger-collection.v2");
      expect(collection.json["filter-value"]).toBe(view["filter-value"]);
      members[view["filter-value"] ?? "all"] = collection.json["trigger-urls"];
    }
    return members;
  };
  const empty = {
    all: [],
    pending: [],
    active: [],
    complete: [],
    processed: [],
    failed: [],
    cancelling: [],
    cancelled: [],
  };
  expect(await listing()).toEqual({ ...empty, all: [location], complete: [location], "type=video": [location] });

  expect(await cdn.api(location, { method: "DELETE" })).toMatchObject({ status: 204, text: "" });
  expect(await cdn.api(location)).toMatchObject({ status: 404 });
  expect(await cdn.api(location, { method: "DELETE" })).toMatchObject({ status: 404 });
  expect(await listing()).toEqual(empty);
});

test("a tenant sees only its own triggers and labels", async () => {
  const cdn = await startCdn();
  const { url } = await cdn.run({ urls: ["/a"], labels: ["a=b"] });
  for (const method of ["GET", "DELETE"])
    expect(await cdn.api(url, { tenant: "news", method })).toMatchObject({ status: 404 });
  expect(await cdn.api("/cit/v2/collections/all", { tenant: "news" })).toMatchObject({ json: { "trigger-urls": [] } });
  expect((await cdn.api("/cit/v2", { tenant: "news" })).text).not.toContain("a=b");
  expect(await cdn.api(url)).toMatchObject({ status: 200 });
});

test("Prefer: wait answers at the end or when the time is up, and a conditional GET at the next change", async () => {
  const cdn = await startCdn({ nodes: [] });
  const nodes = [await connectByHand(cdn, { node: "one" }), await connectByHand(cdn, { node: "two" })];
  await cdn.untilConnected(2);
  const created = await cdn.api("/cit/v2", {
    json: triggerOf({ urls: ["/a"] }),
    headers: { prefer: "respond-async, wait=1" },
  });
  expect(created).toMatchObject({ status: 201, json: { state: "active" } });
  const { location, etag } = created.headers;
  expect(await cdn.api(location, { headers: { "if-none-match": etag, prefer: "wait=1" } })).toMatchObject({
    status: 304,
  });

  const change = cdn.api(location, { headers: { "if-none-match": etag, prefer: "wait=100" } });
  const end = cdn.api(location, { headers: { prefer: "wait=100" } });
  nodes[0].report(nodes[0].jobs()[0]);
  expect(await change).toMatchObject({ status: 200, json: { state: "active", ...totals(1, 1, 1) } });
  nodes[1].report(nodes[1].jobs()[0]);
  expect(await end).toMatchObject({ json: { state: "complete", ...totals(2, 2, 2) } });
});

test("URLs are made from public-url", async () => {
  const cdn = await startCdn({ nodes: [], settings: { "public-url": "https://dcdn.example/edge/" } });
  expect((await cdn.post({ urls: ["/a"] })).url).toMatch(
    /^https:\/\/dcdn\.example\/edge\/cit\/v2\/triggers\/[\da-f-]{36}$/,
  );
});

test.each([
  'Application/CDNI;PTYPE="CI-Trigger.v2"',
  "application/cdni ; charset=utf-8 ;ptype = ci-trigger.v2",
  "application/json; charset=UTF-8",
])("the media type may be written %s", async (type) => {
  const cdn = await startCdn({ nodes: [] });
  expect(await cdn.post({ urls: ["/a"] }, { "content-type": type })).toMatchObject({ state: "active" });
});

test("a body as Windows saves it, and a client that offers HTTP/2, are understood", async () => {
  const cdn = await startCdn({ nodes: [] });
  const sent = triggerOf({ urls: ["/café"] });
  const text = JSON.stringify(sent, null, 2).replaceAll("\n", "\r\n");
  const headers = {
    "content-type": MEDIA_TYPE,
    connection: "Upgrade, HTTP2-Settings",
    upgrade: "h2c",
    "http2-settings": "",
  };
  for (const body of [
    Buffer.from(`\ufeff${text}`),
    Buffer.from(`\ufeff${text}`, "utf16le"),
    Buffer.from(text, "latin1"),
  ]) {
    expect(await cdn.api("/cit/v2", { method: "POST", headers, body })).toMatchObject({ status: 201, json: sent });
  }
});

test("the operator's routes need the operator's token, and /health needs none", async () => {
  const cdn = await startCdn({ nodes: [] });
  const headers = { authorization: "Bearer studio-token" };
  expect(await ask(cdn.coordinator.operatorUrl, "/api/nodes", { headers })).toMatchObject({ status: 401 });
  expect(await cdn.api("/cit/v2", { tenant: "operator" })).toMatchObject({ status: 401 });
  expect(await ask(cdn.url, "/health")).toMatchObject({ status: 200 });
});
