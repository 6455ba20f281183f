import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { pathOf } from "../harness/catalogue.js";
import { startCdn } from "../harness/cdn.js";
import { launch } from "../harness/processes.js";
import { connectLightAgents } from "./light-agents.js";
import {
  alternating,
  compare,
  cpuTime,
  filler,
  numbered,
  peakResident,
  poster,
  purgeRate,
  settle,
  timeTrigger,
} from "./measure.js";

async function startBaseline(kind) {
  const { child } = launch(process.execPath, [fileURLToPath(new URL("./baselines.js", import.meta.url)), kind]);
  return String(await once(child.stdout, "data")).trim();
}

test("single-URL triggers a second, from 64 clients to three nodes", async () => {
  const cdn = await startCdn({ cache: "nginx", nodes: ["a", "b", "c"], processes: true });
  const services = [cdn.coordinator, cdn.nodes[0].agent];
  const [post, echo, fills] = [
    poster(cdn.url, 64),
    poster(await startBaseline("echo"), 64),
    cdn.nodes.map(({ cache }) => filler(cache)),
  ];
  let cpu = [];
  const ours = async (round) => {
    const paths = numbered(3000, (number) => pathOf(round * 3000 + number));
    for (const fill of fills) await fill(paths);
    await settle(post);
    const before = services.map(({ pid }) => cpuTime(pid));
    const figure = await purgeRate(post, 64, paths, /"state":"complete".*"total-objects-count":3\b/);
    cpu = services.map(({ pid }, place) => ((cpuTime(pid) - before[place]) / paths.length).toFixed(2));
    return figure;
  };
  const contestants = [ours, () => purgeRate(echo, 64, numbered(50_000, pathOf), /"action":"purge"/)];
  await alternating(2, ...contestants);
  const figures = await alternating(5, ...contestants.map((one) => (round) => one(round + 2)));
  console.log(`CPU for a trigger: coordinator ${cpu[0]} ms, each agent ${cpu[1]} ms`);
  compare("triggers completed, against a Fastify echo", figures, "/s", { least: 0.05, aim: 0.1 });
});

test("one trigger to 1,000 light agents, and the coordinator's memory when one of them stops reading", async () => {
  const cdn = await startCdn({ nodes: [], processes: true });
  const baseline = await startBaseline("broadcast");
  const [deaf] = await connectLightAgents([cdn.url], 1000, true);
  await connectLightAgents([baseline], 1000, false);
  await cdn.untilConnected(1000);
  const contestants = [cdn.url, baseline]
    .map((url) => poster(url))
    .map((post) => () => timeTrigger(post, { urls: ["/a"] }, 1000));
  await alternating(10, ...contestants);
  compare("one trigger to 1,000 agents, against a broadcast", await alternating(31, ...contestants), "ms", { most: 4 });

  // It goes on saying that it is there, so it is not dropped.
  deaf.pause();
  const signs = setInterval(() => deaf.pong(), 500);
  onTestFinished(() => clearInterval(signs));
  const triggers = [];
  for (let number = 0; number < 20; number++)
    triggers.push(await cdn.post({ urls: numbered(5000, (part) => pathOf(number * 5000 + part)) }));
  for (const trigger of triggers) {
    const done = expect.poll(() => cdn.read(trigger), { timeout: 300_000, interval: 500 });
    await done.toMatchObject({ state: "active", "total-objects-count": 999 * 5 });
  }
  const resident = peakResident(cdn.coordinator.pid);
  console.log(`the coordinator, after 100,000 URLs with one agent not reading: ${resident} MB at most (under 400)`);
  expect.soft(resident).toBeLessThan(400);
});
