import { expect, onTestFinished, test, vi } from "vitest";
import { Batcher } from "../../dist/coordinator/fleet/batcher.js";

function startFleet(size) {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance"] });
  onTestFinished(() => void vi.useRealTimers());
  const [nodes, batches] = [Array.from({ length: size }, (_, number) => number), []];
  const batcher = new Batcher((jobs) => batches.push(jobs) && nodes);
  const pass = (ms) => vi.advanceTimersByTimeAsync(ms);
  return {
    batches,
    pass,
    async add(...jobs) {
      for (const job of jobs) batcher.add(job);
      await pass(0);
    },
    async finishAfter(ms) {
      await pass(ms);
      for (const node of nodes) batcher.idle(node);
      await pass(0);
    },
  };
}

test("lone triggers never wait, even if each follows the last at once", async () => {
  const { batches, add, finishAfter } = startFleet(1000);
  await add("a");
  await finishAfter(100);
  await add("b");
  expect(batches).toEqual([["a"], ["b"]]);
});

test("in a large fleet, the triggers that follow a round's answers join those that were waiting", async () => {
  const { batches, add, finishAfter } = startFleet(100);
  await add("a", "b");
  await add("c");
  await finishAfter(100);
  await add("d");
  expect(batches).toHaveLength(1);
  await add("e");
  expect(batches[1]).toEqual(["c", "d", "e"]);
});

test.for([
  [3, 0, 10],
  [100, 10, 100],
  [1000, 20, 100],
])("if none follow, %i nodes get the next batch %i ms after a round of %i ms", async ([size, pauseMs, roundMs]) => {
  const { batches, add, finishAfter, pass } = startFleet(size);
  await add("a");
  await add("b");
  await finishAfter(roundMs);
  if (pauseMs > 0) await pass(pauseMs - 1);
  expect(batches).toHaveLength(pauseMs > 0 ? 1 : 2);
  await pass(1);
  expect(batches).toEqual([["a"], ["b"]]);
});
