import { expect, test } from "vitest";
import { startCdn } from "../harness/cdn.js";
import { addProxiedNode, connectByHand } from "../harness/link.js";
import { extension, locations, MEDIA_TYPE, spec, timeWindow, totals, triggerOf } from "../harness/triggers.js";

const LATER = { urls: ["/a"], extensions: [timeWindow(3600, 7200)] };
const conflict = (detail) => ({ status: 409, json: { detail: expect.stringContaining(detail) } });

test("a pending trigger is modified, and then runs as modified", async () => {
  const cdn = await startCdn();
  await cdn.warm("/a", "/b");
  const trigger = await cdn.post({ ...LATER, labels: ["old=1"], "x-note": "kept" });
  expect(trigger).toMatchObject({ state: "pending", "state-reason": expect.stringContaining("time window") });
  expect(trigger.etime).toBeGreaterThan(trigger.ctime + 3500);

  const change = { specs: triggerOf({ urls: ["/b"] }).specs, labels: ["type=video"] };
  expect(await cdn.change(trigger, change)).toMatchObject({
    status: 200,
    headers: { "content-type": MEDIA_TYPE },
    json: { ...change, action: "purge", state: "pending", ctime: trigger.ctime, "x-note": "kept" },
  });
  expect(await cdn.api("/cit/v2/collections/label/old=1")).toMatchObject({ status: 404 });
  expect((await cdn.api("/cit/v2/collections/label/type%3Dvideo")).json["trigger-urls"]).toEqual([trigger.url]);

  // A client may send back all that it has read, with its changes in it.
  const { url, ...shown } = await cdn.read(trigger);
  expect(await cdn.change(trigger, { ...shown, extensions: [], state: "active" })).toMatchObject({ status: 200 });
  const ended = await cdn.ended(trigger);
  expect(ended).toMatchObject({ state: "complete", etime: ended.mtime, ...totals(1, 10, 1) });
  expect([await cdn.nodes[0].get("/a"), await cdn.nodes[0].get("/b")]).toEqual(["HIT", "MISS"]);
});

test("a modification that cannot be made changes nothing", async () => {
  const cdn = await startCdn();
  const pending = await cdn.post(LATER);
  const { etag } = (await cdn.api(pending.url)).headers;
  for (const [status, detail, change, headers] of [
    [400, "specs: must not be empty", { specs: [] }],
    [400, "state: must be one of", { state: "paused" }],
    [400, "is not closed", triggerOf({ regex: "(" })],
    [403, "another uCDN", triggerOf({ urls: ["https://other.example.net/"] })],
    [409, "cannot be made complete", { state: "complete" }],
    [412, "If-Match", { labels: ["a=b"] }, { "if-match": '"other"' }],
    [412, "If-Match", { labels: ["a=b"] }, { "if-match": `W/${etag}` }],
    [412, "If-Unmodified-Since", { labels: ["a=b"] }, { "if-unmodified-since": "Mon, 01 Jan 2001 00:00:00 GMT" }],
    [415, "Content-Type", { labels: ["a=b"] }, { "content-type": "text/plain" }],
    [501, "action: it cannot be changed", { action: "invalidate" }],
  ]) {
    expect
      .soft(await cdn.change(pending, change, headers))
      .toMatchObject({ status, json: { detail: expect.stringContaining(detail) } });
  }
  expect(await cdn.api(pending.url, { method: "PUT" })).toMatchObject({
    status: 405,
    headers: { allow: "GET, HEAD, POST, DELETE" },
  });
  expect(await cdn.api(pending.url, { tenant: "news", json: { state: "cancelled" } })).toMatchObject({ status: 404 });
  expect(await cdn.api(pending.url, { method: "DELETE", headers: { "if-match": '"other"' } })).toMatchObject({
    status: 412,
  });
  expect(await cdn.read(pending)).toEqual(pending);
  expect(await cdn.change(pending, { labels: ["a=b"] }, { "if-match": etag })).toMatchObject({ status: 200 });

  expect(await cdn.change(await cdn.run({ urls: ["/a"] }), { labels: ["a=b"] })).toMatchObject(
    conflict("only a pending one"),
  );
});

test("a pending trigger is cancelled at once, and one that has ended stays as it is", async () => {
  const cdn = await startCdn();
  const pending = await cdn.post(LATER);
  for (const _ of ["once", "again"]) {
    expect(await cdn.change(pending, { state: "cancelled" })).toMatchObject({
      status: 200,
      json: { state: "cancelled", errors: [{ error: "ecancelled" }] },
    });
  }
  for (const ended of [await cdn.run({ urls: ["/a"] }), await cdn.run({ regex: "(" })]) {
    expect(await cdn.change(ended, { state: "cancelled" })).toMatchObject(
      conflict(`${ended.state} cannot be made cancelled`),
    );
    expect(await cdn.read(ended)).toEqual(ended);
  }
});

test("an active trigger is cancelling until the nodes have stopped, and counts what they had done", async () => {
  const cdn = await startCdn({ nodes: [] });
  const { link } = await addProxiedNode(cdn, "boston");
  const urls = Array.from({ length: 2000 }, (_, number) => `/${number}`);
  const stall = cdn.origin.hold("/399");
  const trigger = await cdn.post({ action: "preposition", urls });
  await stall.reached;
  await expect.poll(() => cdn.operator("/api/nodes")).toMatchObject({ nodes: [{ "objects-count": 399 }] });
  expect(await cdn.read(trigger)).toMatchObject({ state: "active", "total-objects-count": 200 });

  const report = link.hold("report");
  expect(await cdn.change(trigger, { state: "cancelled", "x-reason": "typo" })).toMatchObject({
    status: 202,
    json: { state: "cancelling" },
  });
  expect((await cdn.api("/cit/v2/collections/state/cancelling")).json["trigger-urls"]).toEqual([trigger.url]);
  await report.reached;
  report.release();
  expect(await cdn.ended(trigger)).toMatchObject({ state: "cancelled", ...cdn.onDisk(), "total-objects-count": 399 });
  expect(await cdn.perNode(trigger)).toMatchObject([{ state: "cancelled" }]);
  await cdn.run({ action: "preposition", urls: ["/last"] });
  expect(cdn.origin.takeRequests()).toHaveLength(401);
});

test("a preposition that is deleted after its end is not made up by a node that was away", async () => {
  const cdn = await startCdn({ nodes: ["boston", "denver"], agents: { grace: "0s" } });
  const denver = cdn.node("denver");
  await denver.stopAgent();
  await cdn.api((await cdn.run({ action: "preposition", urls: ["/unwanted"] })).url, { method: "DELETE" });
  const wanted = await cdn.run({ action: "preposition", urls: ["/wanted"] });
  await denver.startAgentUntilReady();
  await expect.poll(() => cdn.read(wanted)).toMatchObject({ "total-nodes-count": 2 });
  expect(await denver.get("/unwanted")).toBe("MISS");
});

test("Idempotency-Key gives the same trigger again, for the same tenant and body, across a restart", async () => {
  const cdn = await startCdn({ nodes: [] });
  const key = { "idempotency-key": "order-7" };
  const [first, racing] = await Promise.all([cdn.post({ urls: ["/a"] }, key), cdn.post({ urls: ["/a"] }, key)]);
  expect(racing.url).toBe(first.url);
  await cdn.coordinator.close();
  await cdn.startCoordinator();

  const { action, specs } = first;
  expect(await cdn.api("/cit/v2", { json: { specs, action }, headers: key })).toMatchObject({
    status: 201,
    headers: { location: first.url },
  });
  expect(await cdn.api("/cit/v2", { json: triggerOf({ urls: ["/b"] }), headers: key })).toMatchObject({ status: 422 });
  expect((await cdn.post({ tenant: "news", pattern: "/*" }, key)).url).not.toBe(first.url);
  expect((await cdn.api("/cit/v2/collections/all")).json["trigger-urls"]).toEqual([first.url]);
});

test("every resource answers HEAD, has validators, and gives 304 until it changes", async () => {
  const cdn = await startCdn({ nodes: [] });
  const node = await connectByHand(cdn);
  const trigger = await cdn.post({ urls: ["/a"], labels: ["a=b"] });
  const changing = [
    trigger.url,
    `${trigger.url}?status=extended`,
    "/cit/v2/collections/state/active",
    "/cit/v2/collections/all?status=extended",
    "/cit/v1/complete",
  ];
  const lasting = [
    "/cit/v2",
    "/cit/v2/collections/all",
    "/cit/v2/collections/label/a=b",
    "/cit/v2/collections/state/failed",
    "/cit/v1",
    "/cit/capabilities",
    "/openapi.json",
  ];
  await expect.poll(node.jobs).toHaveLength(1);

  const conditions = new Map();
  for (const path of [...changing, ...lasting]) {
    const { headers } = await cdn.api(path);
    const { etag, "last-modified": date, "cache-control": control, "content-type": type } = headers;
    expect(control, path).toMatch(/max-age=\d+/);
    expect(await cdn.api(path, { method: "HEAD" }), path).toMatchObject({
      status: 200,
      text: "",
      headers: { etag, "content-type": type },
    });
    conditions.set(path, [{ "if-none-match": `"other", W/${etag}` }, { "if-modified-since": date }]);
    for (const condition of conditions.get(path)) {
      expect(await cdn.api(path, { headers: condition }), path).toMatchObject({
        status: 304,
        headers: { etag, "cache-control": control },
      });
    }
  }

  // Most likely within the same second, which a date alone cannot tell.
  node.report(node.jobs()[0]);
  await cdn.ended(trigger);
  for (const [path, both] of conditions) {
    for (const headers of both)
      expect((await cdn.api(path, { headers })).status, path).toBe(changing.includes(path) ? 200 : 304);
  }
});

test("an extended collection holds its triggers, and an extended trigger its objects", async () => {
  const cdn = await startCdn();
  const object = { href: "https://video.example.com/a", size: 10, labels: ["kind=image"] };
  const triggers = [
    await cdn.run({
      action: "preposition",
      urls: ["/missing"],
      specs: [spec("content-objectlist", { objects: [object] })],
    }),
    await cdn.post(LATER),
  ];
  const { json } = await cdn.api("/cit/v2/collections/all?status=extended");
  expect(json).toEqual({
    "trigger-urls": triggers.map(({ url }) => url),
    "trigger-objects": triggers.map(({ url, ...shown }) => shown),
  });

  const missing = { href: "https://video.example.com/missing" };
  expect((await cdn.api(`${triggers[0].url}?status=extended`)).json).toMatchObject({
    objects: [missing, object],
    errors: [{ objects: [missing] }],
  });
  for (const path of [triggers[0].url, "/cit/v2/collections/all"])
    expect(await cdn.api(`${path}?status=full`)).toMatchObject({ status: 400 });
});

test("each row of the enforcement table", async () => {
  const cdn = await startCdn();
  const outcomes = [];
  for (const mandatory of [false, true]) {
    for (const incomprehensible of [false, true]) {
      for (const one of [locations(), extension("x-unknown", {})]) {
        const extensions = [{ ...one, "mandatory-to-enforce": mandatory, incomprehensible }];
        const trigger = await cdn.run({ urls: ["/a"], extensions });
        if (trigger.errors)
          expect(trigger.errors).toMatchObject([{ error: "eextension", extensions, specs: trigger.specs }]);
        outcomes.push(
          trigger.errors ? "refused" : (await cdn.perNode(trigger))[0].state === "skipped" ? "applied" : "ignored",
        );
      }
    }
  }
  expect(outcomes).toEqual(["applied", "ignored", "ignored", "ignored", "applied", "refused", "refused", "refused"]);
});

test("the Open Caching spelling is understood, and given back as sent", async () => {
  const cdn = await startCdn({
    nodes: { paris: { location: { country: "fr" } }, boston: { location: { country: "us" } } },
  });
  const respelt = (value) => JSON.parse(JSON.stringify(value).replaceAll('"cit-', '"generic-trigger-'));
  const sent = respelt(
    triggerOf({ action: "preposition", urls: ["/a"], extensions: [locations(["allow", "countrycode", "fr"])] }),
  );
  const trigger = await cdn.run(sent);
  expect(trigger).toMatchObject({ state: "complete", ...totals(1, 10, 1) });
  expect([trigger.specs, trigger.extensions]).toEqual([sent.specs, sent.extensions]);
  expect((await cdn.run(respelt(triggerOf({ urls: ["a"] })))).errors[0].description).toContain(
    "specs[0].generic-trigger-spec-value.urls[0]",
  );
});
