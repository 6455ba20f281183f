import { expect, test } from "vitest";
import { startCdn } from "../harness/cdn.js";
import { startLinkProxy } from "../harness/link.js";
import { INITDB } from "../harness/postgres.js";
import { freePort, LONG } from "../harness/scratch.js";
import { check, constrainedReads } from "./checker.js";
import { runChaos } from "./run.js";
import { seeded, workload } from "./workload.js";

/** How soon an old body goes after it lands is a matter of speed, so the promised 100 ms is held in the benchmark. */
const ALLOWANCE_MS = 2000;

test("the promises hold through a short run of kills, freezes and cut links", { timeout: 400_000 }, async () => {
  const { history } = await runChaos({ seed: 1, faults: 60 });
  expect(check(history, ALLOWANCE_MS)).toEqual([]);
  expect(constrainedReads(history).length).toBeGreaterThan(0);
  expect(history.titles.length).toBeGreaterThan(0);
});

test.runIf(LONG && INITDB)(
  "they hold with three coordinators, whose database is restarted too",
  { timeout: 400_000 },
  async () => {
    const { plan, history } = await runChaos({ seed: 1, faults: 30, coordinators: 3 });
    expect(check(history, ALLOWANCE_MS)).toEqual([]);
    const ofCoordinators = plan
      .filter(({ target }) => /^(coordinator|database)/.test(target))
      .map(({ fault }) => fault);
    expect(ofCoordinators).toEqual(expect.arrayContaining(["SIGKILL", "SIGSTOP", "crash"]));
    expect(history.titles.length).toBeGreaterThan(0);
  },
);

async function startWithOneNode(agents = {}) {
  const cdn = await startCdn({ cache: "embedded", nodes: ["sound"], agents });
  const node = await cdn.addNode("faulty", { listen: `127.0.0.1:${await freePort()}` });
  const work = workload(cdn, seeded(1), 1);
  return { cdn, node, work };
}

test("the checker catches a cache that ignores one purge", async () => {
  const { node, work } = await startWithOneNode();
  await node.startAgentUntilReady();
  const cache = node.cache.settings;
  const honest = { ...cache };
  for (const methods of [honest, { purge() {}, invalidate() {} }, honest]) {
    Object.assign(cache, methods);
    await work.read(node);
    await work.changeAndRemove();
    await work.read(node);
  }
  const faults = check(await work.conclude(), 0);
  expect(faults.length).toBeGreaterThan(0);
  for (const fault of faults) expect(fault).toMatch(/^stale: faulty served version 2 /);
});

test("the checker catches an agent that turns ready before it has caught up", async () => {
  const { cdn, node, work } = await startWithOneNode({ grace: "0s" });
  const link = await startLinkProxy(cdn, (message) =>
    message.type === "welcome" ? { ...message, behind: false } : message,
  );
  node.config.coordinator = link.url;
  await node.startAgentUntilReady();
  await work.read(node);
  await node.stopAgent();
  await work.changeAndRemove();

  const job = link.hold("job");
  await node.startAgentUntilReady();
  await work.read(node);
  job.release();
  expect(check(await work.conclude(), 0)).toEqual([expect.stringMatching(/^stale: faulty served version 1 /)]);
});

test("the checker catches a lost trigger and a doubled count", async () => {
  const { cdn, node, work } = await startWithOneNode();
  await node.startAgentUntilReady();
  await work.warmAndPurgeTitle();
  const history = await work.conclude();
  expect(check(history, 0)).toEqual([]);

  const [{ preposition, purge }] = history.titles;
  history.final.get(purge).nodes[0]["objects-count"] *= 2;
  await cdn.api(preposition, { method: "DELETE" });
  history.final.set(preposition, await cdn.read({ url: preposition }));
  expect(check(history, 0)).toEqual([
    expect.stringMatching(/^lost: /),
    expect.stringMatching(/^count: faulty counted 20 of 10/),
  ]);
});
