import { describe, expect, test } from "vitest";
import { startCdn } from "../harness/cdn.js";
import { addProxiedNode } from "../harness/link.js";
import { execution, locations, published, timeWindow } from "../harness/triggers.js";

const PATH = { "cdn-path": ["AS64496:1"] };
const EDITIONS = {
  "RFC 8007": {
    type: "application/cdni; ptype=ci-trigger-command",
    shown: "application/cdni; ptype=ci-trigger-status",
    key: "trigger",
    errors: "errors",
    around: PATH,
  },
  "draft 09": {
    type: "application/cdni; ptype=ci-trigger-command.v2",
    shown: "application/cdni; ptype=ci-trigger-status.v2",
    key: "trigger.v2",
    errors: "errors.v2",
    around: PATH,
  },
  "the 2014 drafts": {
    type: "application/cdni.ci.TriggerRequest+json",
    shown: "application/cdni.ci.TriggerStatus+json",
    key: "trigger",
    errors: "errors",
    around: {},
  },
};

function sender(cdn, edition) {
  const { type, key, around } = EDITIONS[edition];
  const command = (json, headers = {}) => cdn.api("/cit/v1", { json, headers: { "content-type": type, ...headers } });
  const post = (trigger, rest = {}, headers = {}) => command({ [key]: trigger, ...around, ...rest }, headers);
  return { command, post, run: (trigger, rest = {}) => post(trigger, rest, { prefer: "wait=100" }) };
}

const listed = async (cdn, name) => (await cdn.api((await cdn.api("/cit/v1")).json[`coll-${name}`])).json.triggers;

describe.each(Object.keys(EDITIONS))("%s", (edition) => {
  const { type, shown, key, errors } = EDITIONS[edition];
  const is2014 = edition.includes("2014");
  const code = (name) => (is2014 ? name.toUpperCase() : name);

  test("triggers are created, listed, polled and deleted", async () => {
    const cdn = await startCdn();
    const { run } = sender(cdn, edition);
    const sent = { type: "preposition", "content.urls": ["/a/1", "/a/2", "/b"].map(published), "x-note": "kept" };
    const created = await run(sent);
    const { location, etag } = created.headers;
    expect(created).toMatchObject({
      status: 201,
      headers: { "content-type": shown },
      json: { [key]: sent, status: "complete", "total-objects-count": 3 },
    });
    expect(await cdn.api(location)).toMatchObject({
      status: 200,
      headers: { "content-type": shown, etag },
      json: created.json,
    });
    expect(await cdn.api(location, { headers: { "if-none-match": etag } })).toMatchObject({ status: 304 });

    const patterns = [{ pattern: published("/a/*"), "case-sensitive": true }];
    const invalidation = await run({
      type: "invalidate",
      "content.urls": [published("/a/1")],
      "content.patterns": patterns,
    });
    expect(invalidation.json).toMatchObject({ status: "complete", "total-objects-count": 2 });

    const collectionType = is2014
      ? "application/cdni.ci.TriggerCollection+json"
      : "application/cdni; ptype=ci-trigger-collection";
    const both = [location, invalidation.headers.location];
    expect(await cdn.api("/cit/v1", { headers: { accept: is2014 ? collectionType : "*/*" } })).toMatchObject({
      headers: { "content-type": collectionType },
      json: { triggers: both, staleresourcetime: 86_400, "cdn-id": "AS64500:0" },
    });
    expect([await listed(cdn, "pending"), await listed(cdn, "complete")]).toEqual([[], both]);
    expect((await cdn.api("/cit/v2/collections/all?status=extended")).json).toMatchObject({
      "trigger-urls": both,
      "trigger-objects": [created.json, {}],
    });

    for (const method of ["POST", "PUT"]) {
      expect(await cdn.api(location, { method, body: "{}", headers: { "content-type": type } })).toMatchObject({
        status: is2014 ? 403 : 405,
      });
    }
    expect(await cdn.api(location, { method: "DELETE" })).toMatchObject({ status: 204 });
    expect([(await cdn.api(location)).status, await listed(cdn, "complete")]).toEqual([404, both.slice(1)]);
  });

  test("an error repeats the URLs that it is about, and only those, exactly as sent", async () => {
    const cdn = await startCdn();
    const { run } = sender(cdn, edition);
    const cdnId = edition === "draft 09" ? { cdn: "AS64500:0" } : {};
    for (const [error, cause, url] of [
      ["econtent", "HTTP 404", "HTTP://Video.example.com:80/x/../missing/%7e#t"],
      ["emeta", "not one of", "https://Nobody.example.org/a"],
      ["eperm", "another uCDN", "https://other.example.net"],
      ["ereject", `${key}.content.urls[1]: "a.jpg" is not a URL`, "a.jpg"],
    ]) {
      const { json } = await run({ type: "preposition", "content.urls": [published("/a"), url] });
      expect(json[errors]).toEqual([
        { error: code(error), description: expect.stringContaining(cause), "content.urls": [url], ...cdnId },
      ]);
    }
    const unknown = await run({ type: "refresh", "content.urls": [published("/a")] });
    expect(unknown.json).toMatchObject({
      status: "failed",
      [errors]: [{ error: is2014 ? "EREJECT" : "eunsupported", "content.urls": [published("/a")] }],
    });
    expect(await listed(cdn, "failed")).toHaveLength(5);
    expect(await run({ type: "purge", "content.urls": [] })).toMatchObject({
      status: 400,
      json: { detail: expect.stringContaining("at least one of") },
    });
  });

  test("a purge that a node has still to catch up on is processed, and an invalidation complete", async () => {
    const cdn = await startCdn({ nodes: ["boston", "denver"], agents: { grace: "0s" } });
    await cdn.node("denver").stopAgent();
    const { run } = sender(cdn, edition);
    const [purge, invalidation] = await Promise.all(
      ["purge", "invalidate"].map((action) => run({ type: action, "content.urls": [published("/a")] })),
    );
    expect([purge.json.status, invalidation.json.status]).toEqual(["processed", "complete"]);
    expect(await listed(cdn, "complete")).toHaveLength(2);
    const dependent = await cdn.post({ urls: ["/a"], extensions: [execution(0, { url: purge.headers.location })] });
    expect(dependent.errors).toMatchObject([{ error: "ereject", description: expect.stringContaining("processed") }]);
  });
});

test.each(["RFC 8007", "draft 09"])("%s needs cdn-path, and cancels by command", async (edition) => {
  const cdn = await startCdn({ nodes: [] });
  const { link } = await addProxiedNode(cdn, "boston");
  const { command, post, run } = sender(cdn, edition);
  const purge = { type: "purge", "content.urls": [published("/a")] };
  expect(await post(purge, { "cdn-path": undefined })).toMatchObject({
    status: 400,
    json: { detail: "cdn-path: is missing" },
  });
  expect((await post(purge, { "cdn-path": ["AS64500:0"] })).json.status).toBe("failed");
  const ended = (await run(purge)).headers.location;

  const report = link.hold("report");
  const active = (await post(purge)).headers.location;
  await report.reached;
  expect(await command({ cancel: [active, `${active}0`], ...PATH })).toMatchObject({ status: 404 });
  expect(await post(purge, { cancel: [active] })).toMatchObject({ status: 400 });
  expect(await command({ cancel: [ended, active], ...PATH })).toMatchObject({ status: 202, text: "" });
  expect([(await cdn.api(active)).json.status, await listed(cdn, "active")]).toEqual(["cancelling", [active]]);
  report.release();
  expect(await cdn.ended({ url: active })).toMatchObject({
    status: "cancelled",
    [EDITIONS[edition].errors]: [{ error: "ecancelled" }],
  });
  expect(await listed(cdn, "failed")).toContain(active);
  expect(await command({ cancel: [ended, active], ...PATH })).toMatchObject({ status: 200, text: "" });
  expect(await listed(cdn, "complete")).toEqual([ended]);
});

test("draft 09 has playlists, regexes and its two extensions", async () => {
  const files = { "/film.m3u8": "#EXTM3U\n1.ts\n2.ts", "/broken.m3u8": "oops" };
  const cdn = await startCdn({ files, nodes: { boston: { location: { country: "us" } }, paris: {} } });
  const { post, run } = sender(cdn, "draft 09");
  const wrapped = (type, { "cit-extension-value": value }) => ({
    "generic-trigger-extension-type": type,
    "generic-trigger-extension-value": value,
  });

  const playlists = Object.keys(files).map((path) => ({ playlist: published(path), "media-protocol": "hls" }));
  const extensions = [wrapped("CIT.LocationPolicy", locations(["allow", "countrycode", "us"]))];
  expect((await run({ type: "preposition", "content.playlists": playlists, extensions })).json).toMatchObject({
    "total-objects-count": 3,
    "errors.v2": [{ error: "econtent", "content.playlists": [playlists[1]], cdn: "AS64500:0" }],
  });

  const regexes = [{ regex: "\\d\\.ts$" }, { regex: "((a{99}){99}){99}" }];
  expect((await run({ type: "purge", "content.regexs": regexes })).json["errors.v2"]).toMatchObject([
    { error: "ereject", "content.regexs": [regexes[1]] },
  ]);
  const purge = { type: "purge", "content.regexs": regexes.slice(0, 1) };
  expect((await run(purge)).json).toMatchObject({ status: "complete", "total-objects-count": 2 });
  expect((await post({ ...purge, extensions: [wrapped("CIT.TimePolicy", timeWindow(3600))] })).json.status).toBe(
    "pending",
  );
  const unknown = [wrapped("CIT.Colour", timeWindow(0))];
  expect((await post({ ...purge, extensions: unknown })).json["errors.v2"]).toMatchObject([
    { error: "eextension", extensions: unknown },
  ]);
});

test("the 2014 drafts have a base, backslash escapes, and wildcards that match any character", async () => {
  const cdn = await startCdn();
  const { run } = sender(cdn, "the 2014 drafts");
  const paths = ["/v/a*b$", "/v/axb$", "/v/a/b", "/v/a?x=1"];
  for (const [target, hits] of [
    [{ "content.urls": ["a/b"] }, ["/v/a/b"]],
    [{ "content.patterns": [{ pattern: "a\\*b$" }] }, ["/v/a*b$"]],
    [{ "content.patterns": [{ pattern: published("/v/a?b") }] }, ["/v/a/b"]],
    [{ "content.patterns": [{ pattern: "/v/*1", "match-query-string": true }] }, ["/v/a?x=1"]],
  ]) {
    await cdn.warm(...paths);
    expect((await run({ type: "purge", ...target }, { base: published("/v/") })).json).toMatchObject({
      status: "complete",
      trigger: target,
    });
    for (const path of paths) expect(await cdn.nodes[0].get(path), path).toBe(hits.includes(path) ? "MISS" : "HIT");
  }
});
