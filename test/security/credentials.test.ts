import { hash } from "node:crypto";
import { readFileSync, renameSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { startCdn, TOKENS } from "../harness/cdn.js";
import { connectByHand } from "../harness/link.js";
import { bearer, CLAIMS, createSigner } from "../harness/pki.js";
import { freePort, scratchFolder } from "../harness/scratch.js";
import { timeWindow, totals } from "../harness/triggers.js";

const hashed = (token) => `sha256:${hash("sha256", token)}`;
const reload = (cdn, changes) => cdn.coordinator.reload({ ...cdn.config, ...changes });

test("tokens rotate, and tenants come and go, while the agents stay connected", async () => {
  const cdn = await startCdn();
  const [[studio], [node]] = [cdn.config.tenants, cdn.nodes];
  const statuses = (...tokens) =>
    Promise.all(tokens.map(async (token) => (await cdn.api("/cit/v2", bearer(token))).status));
  const radio = { name: "radio", token: "of-radio", hosts: ["radio.example"], origin: cdn.origin.url };
  await reload(cdn, { tenants: [{ ...studio, token: [studio.token, hashed("next")] }, radio] });
  expect(await statuses(studio.token, "next", hashed("next"), "of-radio", TOKENS.news)).toEqual([
    200, 200, 401, 200, 401,
  ]);
  await expect.poll(async () => (await node.ask("/a", { host: "radio.example" })).status).toBe(200);
  expect(await node.ask("/a", { host: "other.example.net" })).toMatchObject({ status: 421 });

  await expect(reload(cdn, { tenants: [{ ...studio, token: hashed(TOKENS.agent) }] })).rejects.toThrow(
    "must differ from agents.token",
  );
  await expect(reload(cdn, { listen: "127.0.0.1:1" })).rejects.toThrow("listen: this change needs a restart");
  expect(await statuses("next")).toEqual([200]);
});

test("a node's own token speaks for it alone, and can be revoked", async () => {
  const nodes = { boston: { token: "of-boston" }, denver: { token: "of-denver" } };
  const cdn = await startCdn({ agents: { nodes }, nodes: { ...nodes, paris: {} } });
  const reason = async (node) => (await node.readiness()).json.detail;
  for (const [name, settings, cause] of [
    ["thief", { token: "of-boston" }, "that of another node-id"],
    ["twin", { "node-id": "denver" }, "has a credential of its own"],
  ]) {
    const node = await cdn.addNode(name, settings);
    await node.startAgent();
    await expect.poll(() => reason(node)).toContain(cause);
    await node.stopAgent();
  }
  await reload(cdn, { agents: { ...cdn.config.agents, nodes: { denver: nodes.denver }, revoked: ["paris"] } });
  await cdn.untilConnected(1);
  await expect.poll(() => reason(cdn.node("paris"))).toContain("revoked");
  await expect.poll(() => reason(cdn.node("boston"))).toContain("no coordinator has accepted");
  expect(await cdn.node("denver").readiness()).toMatchObject({ status: 200 });
});

test("a key set that cannot be fetched is a 503, and not the token's fault", async () => {
  const cdn = await startCdn({
    nodes: [],
    studio: { jwt: { keys: `http://127.0.0.1:${await freePort()}/keys`, ...CLAIMS } },
  });
  expect(await cdn.api("/cit/v2", bearer(await (await createSigner()).sign()))).toMatchObject({ status: 503 });
});

test("one node's bad report drops that node, and fails no other's", async () => {
  const cdn = await startCdn({ agents: { grace: "0s" } });
  for (const bad of [{ failures: [{ url: "no URL", code: "ecdn", cause: "" }] }, { objects: 2 ** 52 }]) {
    const peer = await connectByHand(cdn, { node: `peer-${Object.keys(bad)}` });
    await cdn.untilConnected(2);
    const trigger = await cdn.post({ action: "preposition", urls: ["/a"] });
    await expect.poll(peer.jobs).toHaveLength(1);
    peer.send({
      type: "report",
      position: peer.jobs()[0].position,
      outcome: "done",
      objects: 0,
      bytes: 0,
      failures: [],
      ...bad,
    });
    await peer.closed;
    expect(await cdn.ended(trigger)).toMatchObject({ state: "complete", ...totals(1, 10, 1) });
  }
});

test("a purge that a node has missed leaves alone a host that has since moved to another tenant", async () => {
  const cdn = await startCdn({ nodes: ["boston", "denver"], agents: { grace: "0s" } });
  const [[studio, news], denver] = [cdn.config.tenants, cdn.node("denver")];
  await cdn.warm("/a");
  await denver.stopAgent();
  await cdn.run({ regex: "." });
  await reload(cdn, {
    tenants: [
      { ...studio, hosts: news.hosts },
      { ...news, hosts: studio.hosts },
    ],
  });
  await denver.startAgentUntilReady();
  // The move has made it stale, and the purge would have removed it.
  expect(await denver.get("/a")).toBe("REVALIDATED");
});

test("the audit log says who did what, follows a rotation, and like the log holds no secret", async () => {
  const file = join(scratchFolder(), "audit.log");
  const cdn = await startCdn({ processes: true, settings: { "audit-log": file } });
  const trigger = await cdn.post({ urls: ["/a?signature=hidden"], regex: 'x"\n{', extensions: [] });
  const pending = await cdn.post({ urls: ["/b"], extensions: [timeWindow(999)] });
  await cdn.change(pending, { labels: ["a=b"] });
  await cdn.change(pending, { state: "cancelled" });
  await cdn.api("/cit/v2", bearer("a-wrong-secret"));
  renameSync(file, `${file}.1`);
  cdn.coordinator.signal("SIGHUP");
  await expect.poll(() => cdn.coordinator.logged.join()).toContain('"reloaded"');
  await cdn.api(trigger.url, { method: "DELETE" });

  const texts = [`${file}.1`, file].map((name) => readFileSync(name, "utf8"));
  const [first, second] = [trigger, pending].map(({ url }) => ({
    by: "studio",
    via: "token 1",
    address: "127.0.0.1",
    trigger: url.split("/").at(-1),
  }));
  expect(
    texts.map((text) =>
      text
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line)),
    ),
  ).toMatchObject([
    [
      { audit: "create", ...first, action: "purge", targets: ["https://video.example.com/a?…", 'regex x"\n{'] },
      { audit: "create", ...second },
      { audit: "change", ...second, attributes: ["labels"] },
      { audit: "cancel", ...second },
    ],
    [{ audit: "reload" }, { audit: "delete", ...first }],
  ]);
  const written = [...texts, ...cdn.coordinator.logged, ...cdn.nodes[0].agent.logged].join();
  for (const secret of [...Object.values(TOKENS), "hidden", "a-wrong-secret"]) expect(written).not.toContain(secret);
});
