import { expect, test } from "vitest";
import { describeCaches } from "../harness/caches.js";
import { startCdn, TOKENS } from "../harness/cdn.js";
import { citAt } from "../harness/command-line.js";
import { isPost, onlyRfc8007, startProxy, startTransit, towards } from "../harness/dcdn.js";
import { ask } from "../harness/http.js";
import { startLinkProxy } from "../harness/link.js";
import { indexOf, level, startMetadataCdn } from "../harness/metadata.js";
import { bearer } from "../harness/pki.js";
import { extension, published, timeWindow, totals } from "../harness/triggers.js";

const DRY = [extension("dry-run", {})];
const FILM = ["/film/1", "/film/2"];
const BYTES = "body of /film/1".length;

describeCaches("a dry run", (cache) => {
  test("counts what the real trigger then hits, and spares both what is held and what is in flight", async () => {
    const cdn = await startCdn({ cache, files: { "/list": FILM.map(published).join("\n") } });
    const [node] = cdn.nodes;
    await cdn.warm(...FILM, "/news/1");
    const fill = cdn.origin.hold("/late");
    const late = node.get("/late");
    await fill.reached;

    // The list names what the regex matches too, in a later job.
    const targets = { regex: "^/film/", lists: { "/list": "text" } };
    for (const action of ["purge", "invalidate"]) {
      expect(await cdn.run({ action, ...targets, urls: ["/late"], extensions: DRY })).toMatchObject({
        state: "complete",
        ...totals(2, 2 * BYTES, 1),
        "dry-run-sample": FILM.map(published),
      });
    }
    fill.release();
    await late;
    // A real job has the agent take in every landing first.
    await cdn.run({ urls: ["/unrelated"] });
    for (const path of [...FILM, "/late"]) expect(await node.get(path)).toBe("HIT");
    expect(await cdn.run(targets)).toMatchObject(totals(2, 2 * BYTES, 1));
  });
});

test("--dry-run prints counts and a sample at once, and a preposition fetches nothing", async () => {
  const cdn = await startCdn({ nodes: { boston: { location: { country: "us" } }, paris: {} } });
  const args = ["preposition", ...FILM.map(published), "--allow", "us", "--start", "2999-01-01T00:00:00Z"];
  const { status, stdout } = await citAt(cdn, [...args, "--dry-run"]);
  expect(stdout.split("\n").slice(1)).toEqual([
    "dry run complete: 2 objects, 1 node",
    "Nothing was changed. Among the URLs that it would hit:",
    ...FILM.map((path) => `  ${published(path)}`),
    "",
  ]);
  expect([status, cdn.origin.takeRequests()]).toEqual([0, []]);
  expect((await citAt(cdn, ["list"])).stdout).toMatch(/preposition \(dry run\) +complete +2 +- +1/);
});

test("a dry run for metadata asks for no document", async () => {
  const cdn = await startMetadataCdn({ "/index": indexOf(level([])) });
  const before = cdn.metadata.requests.length;
  for (const action of ["purge", "invalidate", "preposition"]) {
    expect(await cdn.run({ action, specs: [cdn.about("/index")], extensions: DRY })).toMatchObject({
      state: "complete",
      "total-objects-count": 1,
      "dry-run-sample": [`${cdn.metadata.url}/index`],
    });
  }
  expect(cdn.metadata.requests).toHaveLength(before);
});

test("an agent that does not know dry runs changes nothing, and makes the counts a lower bound", async () => {
  const cdn = await startCdn({ nodes: [] });
  const link = await startLinkProxy(cdn, ({ dryRun: _, ...known }) => known);
  const node = await cdn.addNode("old", { coordinator: link.url });
  await node.startAgentUntilReady();
  await cdn.warm("/film/1");
  cdn.origin.takeRequests();
  for (const action of ["purge", "invalidate", "preposition"]) {
    expect(await cdn.run({ action, urls: FILM, extensions: DRY })).toMatchObject({
      ...totals(0, 0, 0),
      "state-reason": "the counts are a lower bound: 1 node gave no full count",
    });
  }
  expect([await node.get("/film/1"), cdn.origin.takeRequests()]).toEqual(["HIT", []]);
});

test("a host program's cache is not asked to remove what it has not listed", async () => {
  const cdn = await startCdn({ nodes: [] });
  const node = await cdn.addNode("host", { kind: "embedded" });
  const calls = [];
  node.config.cache.removeUnlisted = async (areas) => calls.push(areas) > 0;
  await node.startAgentUntilReady();
  const dry = await cdn.run({ urls: FILM, extensions: DRY });
  expect([dry["state-reason"], calls]).toEqual([expect.stringContaining("lower bound"), []]);
});

test("a shield that was away for a dry run has nothing to make up", async () => {
  const cdn = await startCdn({ nodes: { edge: { tier: 1 } }, agents: { grace: "0s" } });
  const messages = [];
  const link = await startLinkProxy(cdn, (message) => messages.push(message) && message);
  const shield = await cdn.addNode("shield", { coordinator: link.url });
  await shield.startAgentUntilReady();
  await cdn.warm(...FILM);
  await shield.stopAgent();
  await cdn.untilConnected(1);
  expect(await cdn.run({ urls: FILM, extensions: DRY })).toMatchObject({
    ...totals(2, 2 * BYTES, 1),
    "state-reason": "the counts are a lower bound: 1 node gave no full count",
  });

  await shield.startAgentUntilReady();
  const real = await cdn.run({ action: "preposition", urls: ["/other"] });
  expect(messages.filter(({ type }) => type === "welcome").map(({ behind }) => behind)).toEqual([false, false]);
  expect(messages.filter(({ type }) => type === "job").map(({ trigger }) => trigger)).toEqual([
    real.url.split("/").at(-1),
  ]);
});

test("a node that connects during a dry run is ready without waiting for it", async () => {
  const cdn = await startCdn({ nodes: [] });
  const dry = await cdn.post({ urls: FILM, extensions: [...DRY, timeWindow(-60, 3600)] });
  const link = await startLinkProxy(cdn);
  const job = link.hold("job");
  const node = await cdn.addNode("late", { coordinator: link.url });
  await node.startAgentUntilReady();
  await job.reached;
  job.release();
  expect(await cdn.ended(dry)).toMatchObject({ state: "complete" });
});

test("a dCDN gets a dry run as mandatory and adds its counts; one that speaks RFC 8007 gets nothing", async () => {
  const dcdn = await startTransit(1);
  const [modern, older] = [await startProxy(dcdn), await startProxy(dcdn, onlyRfc8007)];
  const cdn = await startTransit(2, [towards(modern), towards(older, { edition: "rfc8007" }, "/cit/v1")]);
  await Promise.all([cdn.warm("/film/1"), dcdn.warm("/film/2")]);

  const optional = extension("dry-run", {}, { "mandatory-to-enforce": false });
  expect(await cdn.run({ urls: FILM, extensions: [optional] })).toMatchObject({
    ...totals(2, 2 * BYTES, 2),
    "dry-run-sample": FILM.map(published),
    errors: [{ error: "eextension", description: expect.stringContaining("was not sent the trigger") }],
  });
  expect(modern.requests.find(isPost).json.extensions).toMatchObject([{ "mandatory-to-enforce": true }]);
  expect(older.requests.filter(isPost)).toEqual([]);
  expect(await dcdn.nodes[0].get("/film/2")).toBe("HIT");

  const direct = await citAt({ url: `${older.url}/cit/v1` }, [
    "purge",
    published("/film/2"),
    "--dry-run",
    "--cdn-id=AS1:0",
  ]);
  expect(direct).toMatchObject({ status: 1, stderr: expect.stringContaining("the trigger was not sent") });
  expect(await dcdn.nodes[0].get("/film/2")).toBe("HIT");
});

test("logs and metrics do not take a dry run for a purge", async () => {
  const cdn = await startCdn({ processes: true });
  await cdn.warm(...FILM);
  await cdn.run({ urls: FILM, extensions: DRY });
  const said = ({ logged }, msg) => logged.map((line) => JSON.parse(line)).find((line) => line.msg === msg);
  for (const msg of ["audit", "a trigger has ended"])
    await expect.poll(() => said(cdn.coordinator, msg)).toMatchObject({ action: "purge", dryRun: true });
  await expect.poll(() => said(cdn.nodes[0].agent, "job done")).toMatchObject({ action: "dry-run", objects: 2 });
  const { text } = await ask(cdn.coordinator.operatorUrl, "/metrics", bearer(TOKENS.operator));
  expect(text.match(/^cit_affected_objects_total.*/gm)).toEqual([
    'cit_affected_objects_total{tenant="studio",action="dry-run"} 2',
  ]);
});
