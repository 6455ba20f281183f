import { readFileSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { expect, test } from "vitest";
import { Activity } from "../../dist/coordinator/console/activity.js";
import { Store } from "../../dist/coordinator/store/store.js";
import { startCdn, TOKENS } from "../harness/cdn.js";
import { ask } from "../harness/http.js";
import { scratchFolder } from "../harness/scratch.js";
import { timeWindow } from "../harness/triggers.js";

const files = { "/a": "12345", "/b": "123" };
const later = { extensions: [timeWindow(3600)] };
const idOf = ({ url }) => url.split("/").at(-1);

function send(cdn, method, path, headers = {}) {
  const all = { authorization: `Bearer ${TOKENS.operator}`, ...headers };
  return ask(cdn.coordinator.operatorUrl, path, { method, headers: all });
}

test("every filter gives the visible triggers that fit it, newest first, page after page", async () => {
  const cdn = await startCdn();
  const made = [];
  for (let number = 0; number < 30; number++) {
    const tenant = number % 2 ? "news" : "studio";
    const label = number % 5 ? "kind=common" : "kind=rare";
    const short = { tenant, labels: [label], urls: [number % 2 ? "https://other.example.net/a" : "/a"] };
    const trigger = await (number % 3 ? cdn.run(short) : cdn.post({ ...short, ...later }));
    if (number % 7) made.unshift({ id: idOf(trigger), tenant, label, state: trigger.state });
    else await cdn.api(trigger.url, { tenant, method: "DELETE" });
  }
  const choices = (name, ...values) => [[], ...values.map((value) => [[name, value]])];
  for (const tenant of choices("tenant", "studio", "nobody")) {
    for (const state of choices("state", "pending", "complete", "failed")) {
      for (const label of choices("label", "kind=common", "kind=rare")) {
        const filter = [...tenant, ...state, ...label];
        const listed = [];
        for (let before = 1e9; before; ) {
          const page = await cdn.operator(`/api/triggers?limit=4&before=${before}&${new URLSearchParams(filter)}`);
          listed.push(...page.triggers.map(({ id }) => id));
          before = page.next;
        }
        const fitting = made.filter((one) => filter.every(([name, value]) => one[name] === value));
        expect(listed, String(filter)).toEqual(fitting.map(({ id }) => id));
      }
    }
  }
  expect((await cdn.operator("/api/triggers")).states).toMatchObject({ pending: 8, complete: 17 });
  for (const query of ["state=done", "limit=201", "before=x"]) {
    const detail = expect.stringContaining(`${query.split("=")[0]}: must be`);
    expect(await cdn.operator(`/api/triggers?${query}`)).toMatchObject({ status: 400, detail });
  }
});

test("a trigger's specs are bounded, and no query is shown", async () => {
  const cdn = await startCdn();
  const urls = Array.from({ length: 5000 }, (_, number) => `/${number}?signature=secret`);
  const large = await cdn.post({ urls, pattern: "https://video.example.com/a?c$?signature=secret", ...later });
  const { specs } = await cdn.operator(`/api/triggers/${idOf(large)}/specs`);
  expect(specs).toMatchObject([
    { "targets-count": 5000, targets: { 0: "https://video.example.com/0?…", length: 100 } },
    { targets: ["https://video.example.com/a?c$?…"] },
  ]);

  const failed = await cdn.run({ action: "preposition", urls: ["/missing?signature=secret"] });
  for (const path of ["", ...["", "/specs", "/nodes"].map((part) => `/${idOf(failed)}${part}`)]) {
    const { text } = await send(cdn, "GET", `/api/triggers${path}`);
    expect(text).toContain("/missing?…");
    expect(text).not.toContain("secret");
  }
});

test("the totals by tenant follow what the caches hold", async () => {
  const cdn = await startCdn({ files });
  await cdn.warm("/a", "/b");
  await cdn.node("boston").get("/a", { host: "static.example.com" });
  await cdn.node("boston").get("/b", { host: "other.example.net" });
  const share = (name, objects, bytes) => ({ name, nodes: 1, "objects-count": objects, "objects-size": bytes });
  const tenants = async () => (await cdn.operator("/api/fleet")).tenants;
  await expect.poll(tenants).toEqual([share("studio", 3, 13), share("news", 1, 3)]);
  await cdn.run({ urls: ["/a"] });
  await cdn.run({ tenant: "news", urls: ["https://other.example.net/b"] });
  await expect.poll(tenants).toEqual([share("studio", 2, 8)]);
});

test("cancelling and retiring are audited, and refused to other sites", async () => {
  const log = join(scratchFolder(), "audit.log");
  const cdn = await startCdn({ settings: { "audit-log": log } });
  const trigger = await cdn.post({ urls: ["/a"], ...later });
  const [cancel, retire] = [`/api/triggers/${idOf(trigger)}/cancel`, "/api/nodes/boston/retire"];
  const status = async (path, headers = {}) => (await send(cdn, "POST", path, headers)).status;
  expect(await status(retire)).toBe(409);
  await cdn.node("boston").stopAgent();
  await cdn.untilConnected(0);

  const foreign = [{ "sec-fetch-site": "same-site" }, { origin: "http://127.0.0.1:1" }, { origin: "null" }];
  for (const path of [cancel, retire]) for (const headers of foreign) expect(await status(path, headers)).toBe(403);
  expect([await status(cancel), await status(cancel)]).toEqual([200, 409]);
  expect([await status(retire, { origin: cdn.coordinator.operatorUrl }), await status(retire)]).toEqual([204, 404]);

  const by = { by: "operator", via: "token 1", address: "127.0.0.1" };
  expect(JSON.parse(`[${readFileSync(log, "utf8").trim().replaceAll("\n", ",")}]`)).toMatchObject([
    { audit: "create" },
    { audit: "cancel", ...by, trigger: idOf(trigger), tenant: "studio" },
    { audit: "retire", ...by, node: "boston" },
  ]);
  expect((await send(cdn, "GET", "/")).headers["content-security-policy"]).toMatch(/^default-src 'none'/);
});

test.each(["kept", "lost"])("a retired node holds nothing up, and returns safely with its data %s", async (data) => {
  const cdn = await startCdn({ files, nodes: ["boston", "denver"] });
  const denver = cdn.node("denver");
  await cdn.warm("/a", "/b");
  const past = await cdn.run({ urls: ["/b"] });
  await denver.stopAgent();
  const held = await cdn.post({ urls: ["/a"] });
  await expect.poll(() => cdn.perNode(held)).toMatchObject([{ state: "complete" }, { state: "pending" }]);

  await send(cdn, "POST", "/api/nodes/denver/retire");
  const ended = await cdn.ended(held);
  expect([ended.state, ended["state-reason"]]).toEqual(["complete", undefined]);
  await cdn.coordinator.close();
  await cdn.startCoordinator();
  expect((await cdn.operator("/api/nodes")).nodes).toMatchObject([{ "node-id": "boston" }]);
  expect(await cdn.perNode(past)).toMatchObject([{}, { "node-id": "denver", state: "complete", "objects-size": 3 }]);

  if (data === "lost") await rm(join(denver.config["data-dir"], "agent.db"));
  await denver.startAgentUntilReady();
  expect(await denver.get("/a")).toBe("REVALIDATED");
  expect(await cdn.run({ urls: ["/a"] })).toMatchObject({ state: "complete", "total-nodes-count": 1 });
});

test.each(["at once", "after a crash"])("ended triggers stop waiting for a retired node %s", async (when) => {
  const cdn = await startCdn({ nodes: ["boston", "denver"], agents: { grace: "1ms" } });
  await cdn.node("denver").stopAgent();
  const missed = await Promise.all(Array.from({ length: 210 }, () => cdn.run({ urls: ["/a"] })));
  const waiting = async () => {
    const first = await cdn.operator("/api/triggers?limit=200");
    const rest = await cdn.operator(`/api/triggers?before=${first.next}`);
    return [...first.triggers, ...rest.triggers].filter((one) => /catch up/.test(one["state-reason"]));
  };
  expect(await waiting()).toHaveLength(210);

  if (when === "at once") await send(cdn, "POST", "/api/nodes/denver/retire");
  else {
    await cdn.coordinator.close();
    const store = await Store.open(cdn.config.store);
    await store.write((tx) => tx.nodes.retire("denver", "it has been retired"));
    await store.close();
    await cdn.startCoordinator();
  }
  expect(await waiting()).toEqual([]);
  expect(await cdn.perNode(missed[0])).toMatchObject([{ state: "complete" }, { state: "retired" }]);
});

test("activity gives rates and quantiles by step, and forgets what is out of range", () => {
  let now = 1_000_000;
  const activity = new Activity(() => now);
  for (let ms = 10; ms <= 1000; ms += 10) {
    const active = { state: "active", ctime: 0, startedAt: 5000, mtime: 5000 };
    activity.note(active, undefined);
    activity.note({ ...active, state: "complete", mtime: 5000 + ms }, active);
  }
  activity.note({ state: "active", deleted: true }, undefined);
  now += 5000;
  activity.note({ state: "failed" }, undefined);

  const { steps, whole } = activity.over("5m");
  expect(steps.slice(-2)).toMatchObject([
    { created: 100, completed: 100, failed: 0 },
    { created: 1, completed: 0, failed: 1 },
  ]);
  expect(whole["median-ms"] / 500).toBeCloseTo(1, 1);
  expect(whole["p95-ms"] / 950).toBeCloseTo(1, 1);
  now += 300_000;
  expect(["5m", "1h"].map((range) => activity.over(range).whole.created)).toEqual([0, 101]);
});
