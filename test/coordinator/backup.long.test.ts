import { copyFileSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import { expect, test } from "vitest";
import { startCdn } from "../harness/cdn.js";
import { addProxiedNode } from "../harness/link.js";
import { textOf } from "../harness/manual.js";
import { needProgram } from "../harness/needs.js";
import { run } from "../harness/processes.js";
import { totals } from "../harness/triggers.js";

const bulky = (name) => ({ urls: Array.from({ length: 500 }, (_, at) => `/${name}/${at}/${"x".repeat(1000)}`) });

test("the manual's backup ends while triggers keep coming, and has all that came before it", async () => {
  needProgram("sqlite3");
  const cdn = await startCdn();
  const before = [];
  for (let number = 0; number < 10; number++) before.push(await cdn.run(bulky(number)));
  let isBackingUp = true;
  const clients = [1, 2, 3].map(async () => {
    while (isBackingUp) expect(await cdn.run({ urls: ["/busy"] })).toMatchObject({ state: "complete" });
  });
  const [, command] = /`(sqlite3 [^`]*)`/.exec(textOf("docs/operating.md"));
  const backup = await run("sh", ["-c", command.replace("FILE", "backup.db")], { cwd: cdn.folder });
  isBackingUp = false;
  await Promise.all(clients);
  expect(backup).toMatchObject({ status: 0, stderr: "" });
  const after = await cdn.run({ urls: ["/after"] });

  await cdn.coordinator.close();
  copyFileSync(join(cdn.folder, "backup.db"), cdn.config.store);
  rmSync(`${cdn.config.store}-wal`, { force: true });
  await cdn.startCoordinator();
  await cdn.untilConnected(1);
  await cdn.nodes[0].untilReady();
  for (const trigger of before) expect(await cdn.read(trigger)).toEqual(trigger);
  expect(await cdn.api(after.url)).toMatchObject({ status: 404 });
  await cdn.warm("/a");
  expect(await cdn.run({ urls: ["/a"] })).toMatchObject({ state: "complete", ...totals(1, 10, 1) });
});

test("a store gives back the space of expired triggers, also one that was made without the means", async () => {
  const cdn = await startCdn({ agents: { "log-retention": "0s" } });
  cdn.nodes[0].config["sync-interval"] = "100ms";
  await cdn.nodes[0].stopAgent();
  await cdn.nodes[0].startAgentUntilReady();
  for (let number = 0; number < 12; number++) await cdn.run(bulky(number));
  await cdn.coordinator.close();
  new Database(cdn.config.store).exec("PRAGMA auto_vacuum = NONE; VACUUM").close();
  const size = () =>
    ["", "-wal"].reduce(
      (sum, end) => sum + (statSync(cdn.config.store + end, { throwIfNoEntry: false })?.size ?? 0),
      0,
    );
  expect(size()).toBeGreaterThan(6e6);

  cdn.config.staleresourcetime = "1s";
  await cdn.startCoordinator();
  await expect.poll(size).toBeLessThan(2e6);
  expect(await cdn.run({ urls: ["/a"] })).toMatchObject({ state: "complete" });
});

test("a trigger whose end a power cut has undone ends again with the same counts, and the new copy stays", async () => {
  const cdn = await startCdn({ nodes: [], processes: "coordinators", onPostgres: false, coordinators: 1 });
  const { node, link } = await addProxiedNode(cdn, "boston");
  await cdn.warm("/a");
  const report = link.hold("report");
  const purge = await cdn.post({ urls: ["/a"] });
  await report.reached;
  const files = [cdn.config.store, `${cdn.config.store}-wal`];
  for (const file of files) copyFileSync(file, `${file}.synced`);
  // The power fails before the heartbeat that would let the node forget its result.
  link.hold("settled");
  report.release();
  expect(await cdn.ended(purge)).toMatchObject({ state: "complete", ...totals(1, 10, 1) });
  expect(await node.get("/a")).toBe("MISS");

  await cdn.coordinator.kill();
  for (const file of files) copyFileSync(`${file}.synced`, file);
  rmSync(`${cdn.config.store}-shm`);
  link.mend();
  const again = link.hold("report");
  await cdn.startCoordinator();
  await again.reached;
  expect(await cdn.read(purge)).toMatchObject({ state: "active" });
  again.release();
  expect(await cdn.ended(purge)).toMatchObject({ state: "complete", ...totals(1, 10, 1) });
  expect(await node.get("/a")).toBe("HIT");
});
