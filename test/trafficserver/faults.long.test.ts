import { mkdirSync, readFileSync, rmSync, statSync, truncateSync, watch } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { startCdn } from "../harness/cdn.js";
import { ask } from "../harness/http.js";
import { rowsIn } from "../harness/pile-up.js";
import { byTags, notHits, tagged } from "../harness/tags.js";
import { totals } from "../harness/triggers.js";

const cache = "trafficserver";
const OFTEN_SAVED = { records: { "cache.dir.sync_frequency": 1 } };
const numbered = (count, make) => Array.from({ length: count }, (_, number) => make(number));
const fleetNode = async (cdn) => (await cdn.operator("/api/nodes")).nodes[0];

test.each(["SIGKILL", "SIGTERM"])(
  "a restart by %s brings back no purged object, also while the agent is down",
  async (signal) => {
    const cdn = await startCdn({ cache, cacheSettings: { records: { "cache.dir.sync_frequency": 4 } } });
    const [node, paths] = [cdn.nodes[0], numbered(20, (number) => `/${number}`)];
    await cdn.warm(...paths, "/stale", "/kept");
    await node.cache.untilSaved();
    expect(await cdn.run({ regex: "[0-9]" })).toMatchObject({ "total-objects-count": 20 });
    await cdn.run({ action: "invalidate", urls: ["/stale"] });
    await node.stopAgent();
    await node.cache.stop(signal);
    await node.cache.start();
    expect(await notHits(node, [...paths.slice(10), "/stale", "/kept"])).toEqual([...paths.slice(10), "/stale"]);
    await node.startAgentUntilReady();
    expect(await cdn.run({ regex: "[0-9]" })).toMatchObject({ "total-objects-count": 10 });
  },
);

test("an agent killed half way through a purge finishes it, and counts each object once", async () => {
  const cdn = await startCdn({ cache, processes: "agents" });
  const [node, paths] = [cdn.nodes[0], numbered(3000, (number) => `/film/${1000 + number}`)];
  const held = totals(paths.length, paths.length * "body of /film/1000".length, 1);
  expect(await cdn.run({ action: "preposition", urls: paths })).toMatchObject(held);

  // The rules are the first thing that a purge changes.
  const watcher = watch(node.config.cache.path);
  const begun = new Promise((resolve) => watcher.on("change", (_, name) => name === "rules" && resolve(name)));
  const posted = cdn.post({ regex: "^/film/" });
  await begun.then(node.agent.kill);
  watcher.close();
  expect(await cdn.read(await posted)).toMatchObject({ state: "active" });

  await node.startAgentUntilReady();
  expect(await cdn.ended(await posted)).toMatchObject({ state: "complete", ...held });
  const sample = paths.filter((_, place) => place % 10 === 0);
  expect(await notHits(node, sample)).toEqual(sample);
});

test("a node is not ready while Traffic Server is down, and a purge meanwhile holds when it is back", async () => {
  const cdn = await startCdn({ cache, cacheSettings: OFTEN_SAVED });
  const [node] = cdn.nodes;
  await cdn.warm("/a");
  await node.cache.untilSaved();
  await node.cache.stop();
  await expect.poll(async () => (await node.readiness()).json.detail).toMatch(/Traffic Server did not answer/);
  expect(await cdn.run({ regex: "a$" })).toMatchObject({
    state: "complete",
    "state-reason": expect.stringContaining("lower bound"),
  });
  await node.cache.start();
  await node.untilReady();
  expect(await node.get("/a")).toBe("MISS");
});

test("evictions are not counted, and the sweep takes their rows, as it does the rules", async () => {
  const body = "x".repeat(900_000);
  const files = Object.fromEntries(numbered(330, (number) => [`/${number}`, body]));
  const cdn = await startCdn({ cache, cacheSettings: OFTEN_SAVED, files, nodes: [] });
  const node = await cdn.addNode("boston");
  node.config.cache["longest-fetch"] = "1s";
  await node.startAgentUntilReady();
  const paths = Object.keys(files);
  const preposition = await cdn.run({ action: "preposition", urls: paths });
  expect(preposition["state-reason"]).toMatch(/evicted/);
  // Traffic Server evicts a few more when it writes out its buffer, which it does as it saves its directory.
  const counts = [];
  do {
    if (counts.length > 0) await sleep(4000);
    counts.unshift((await Promise.all(paths.map((path) => node.cache.holds(path)))).filter(Boolean).length);
  } while (counts[0] !== counts[1]);
  const [held] = counts;
  expect(held).toBeLessThan(200);
  await expect.poll(async () => (await fleetNode(cdn))["objects-count"]).toBe(held);
  expect(await cdn.run({ pattern: "/*" })).toMatchObject(totals(held, held * body.length, 1));
  await cdn.run({ urls: numbered(5000, (number) => `/cold/${number}`) });
  const rulesBytes = () => statSync(join(node.config.cache.path, "rules")).size;
  const grown = rulesBytes();
  await expect.poll(rulesBytes).toBeLessThan(grown / 2);
  await sleep(12_000);
  await node.stopAgent();
  expect(rowsIn(join(node.config["data-dir"], "trafficserver.db"), "objects")).toBe(0);
});

test.each([1, 0])(
  "with enable_read_while_writer %i, a variant is neither forgotten nor missed while another is being fetched",
  async (readsWhileWriting) => {
    const records = { ...OFTEN_SAVED.records, "cache.enable_read_while_writer": readsWhileWriting };
    const version = (body) => tagged({ vary: "x-kind", xkey: "x" }, body);
    const files = { "/a": version("old"), "/b": version("old") };
    const cdn = await startCdn({ cache, cacheSettings: { records }, files });
    const [node, paths] = [cdn.nodes[0], Object.keys(files)];
    for (const path of paths) await node.get(path, { "x-kind": "held" });
    const holds = paths.map((path) => cdn.origin.hold(path));
    for (const path of paths) files[path] = (_, response) => response.writeHead(403).end();
    const fetches = paths.map((path) => node.ask(path, { "x-kind": "slow" }));
    await Promise.all(holds.map(({ reached }) => reached));

    expect(await cdn.run({ urls: ["/a"] })).toMatchObject({
      state: "complete",
      "state-reason": expect.stringContaining("lower bound"),
    });
    // This is longer than the sweep takes to forget an object that it has found absent.
    await sleep(12_000);
    for (const { release } of holds) release();
    await Promise.all(fetches);
    for (const path of paths) files[path] = version("new");
    const bodies = () => Promise.all(paths.map(async (path) => (await node.ask(path, { "x-kind": "held" })).text));
    expect(await bodies()).toEqual(["new", "old"]);
    expect(await cdn.run(byTags("x"))).toMatchObject(totals(2, 6, 1));
    expect(await bodies()).toEqual(["new", "new"]);
  },
);

test("while the journal cannot be written, clients are served from the cache, and removals reach what it stores", async () => {
  const cdn = await startCdn({ cache, files: { "/b": tagged({ xkey: "x" }) } });
  const [node, paths] = [cdn.nodes[0], ["/a", "/b", "/film/1", "/kept"]];
  const journal = join(node.config.cache.path, "journal");
  await node.stopAgent();
  // The script takes a journal of this length to be full.
  truncateSync(journal, 256 * 2 ** 20);
  await cdn.warm(...paths);
  expect(await notHits(node, paths)).toEqual([]);
  await node.startAgentUntilReady();
  await expect.poll(async () => (await fleetNode(cdn)).warnings.join()).toMatch(/cannot write its journal/);
  for (const removal of [{ urls: ["/a"] }, byTags("x"), { pattern: "/film/*" }])
    expect(await cdn.run(removal)).toMatchObject({
      state: "complete",
      "state-reason": expect.stringContaining("lower bound"),
    });
  expect(await notHits(node, paths)).toEqual(["/a", "/b", "/film/1"]);
  await expect.poll(() => statSync(journal, { throwIfNoEntry: false })?.size ?? 0).toBeLessThan(1000);
});

test.each([
  ["the journal", ({ cache }) => rmSync(join(cache.path, "journal"))],
  ["the rules", ({ cache }) => rmSync(join(cache.path, "rules"))],
  ["the whole folder", ({ cache }) => rmSync(cache.path, { recursive: true }) ?? mkdirSync(cache.path)],
  ["the table", (config) => rmSync(join(config["data-dir"], "trafficserver.db"))],
])("the loss of %s lets no removal miss, and undoes none", async (_, lose) => {
  const cdn = await startCdn({ cache });
  const [node] = cdn.nodes;
  await cdn.warm("/invalidated", "/early");
  await cdn.run({ action: "invalidate", regex: "invalidated" });
  await node.stopAgent();
  await cdn.warm("/unread");
  lose(node.config);
  await node.startAgentUntilReady();
  await cdn.run({ regex: "early|unread" });
  const paths = ["/invalidated", "/early", "/unread"];
  expect(await notHits(node, paths)).toEqual(paths);
  expect(await notHits(node, paths)).toEqual([]);
});

test("no client can use the agent's requests, even from this machine", async () => {
  const cdn = await startCdn({
    cache,
    cacheSettings: { remap: (origin) => `map http://cit.invalid/ ${origin}/\nmap / ${origin}/` },
  });
  const [node] = cdn.nodes;
  await cdn.warm("/a");
  cdn.origin.takeRequests();
  const control = { host: "cit.invalid", "cit-key": "http://video.example.com/a", "cit-status": "1" };
  const inRules = readFileSync(join(node.config.cache.path, "rules"), "latin1").slice(184, 248);
  for (const token of [{}, { "cit-token": "" }, { "cit-token": "0".repeat(48) }, { "cit-token": inRules }]) {
    for (const method of ["GET", "PURGE"]) {
      const { status, headers } = await ask(node.cache.url, "/", { method, headers: { ...control, ...token } });
      expect([status >= 403, headers["cit-status"], headers["cit-held"]], `${method} ${JSON.stringify(token)}`).toEqual(
        [true, undefined, undefined],
      );
    }
  }
  expect((await node.ask("/a", { "cit-token": inRules })).status).toBe(403);
  expect(cdn.origin.takeRequests()).toEqual([]);
  const { headers } = await node.ask("/a");
  expect([headers["x-cache"], Object.keys(headers).filter((name) => /cit/.test(name))]).toEqual(["HIT", []]);
  expect(statSync(join(node.config.cache.path, "token")).mode & 0o077).toBe(0);
});

test("with clients and slow fetches throughout, no answer after a purge has an older body", async () => {
  let version = 0;
  const slow = (request, response) => {
    const body = String(version);
    setTimeout(() => tagged({ vary: "x-kind", xkey: "x" }, body)(request, response), Math.random() * 20);
  };
  const cdn = await startCdn({ cache, files: { "/a": slow } });
  const removals = [{ urls: ["/a"] }, { action: "invalidate", pattern: "/a*" }, { regex: "a$" }, byTags("x")];
  let [least, answers] = [0, 0];
  const old = [];
  const client = async (number) => {
    while (version < 24) {
      const wanted = least;
      const { text } = await cdn.nodes[0].ask("/a", { "x-kind": `${number % 2}` });
      if (Number(text) < wanted) old.push([wanted, text]);
      answers++;
      await sleep(5);
    }
  };
  const clients = numbered(6, client);
  while (version < 24) {
    await cdn.run(removals[version++ % removals.length]);
    least = version;
    await sleep(Math.random() * 40);
  }
  await Promise.all(clients);
  expect(old).toEqual([]);
  expect(answers).toBeGreaterThan(24);
});
