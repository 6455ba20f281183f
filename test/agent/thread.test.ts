import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { Thread } from "../../dist/shared/thread.js";
import { scratchFolder } from "../harness/scratch.js";

const WORKER = `
  import { serve } from "${new URL("../../dist/shared/thread.js", import.meta.url)}";
  let count = 0;
  serve({
    count: () => ++count,
    fail() { throw Object.assign(new Error("no room"), { code: "ENOSPC" }); },
    unsendable: () => () => {},
  });`;

function start() {
  const file = join(scratchFolder(), "worker.mjs");
  writeFileSync(file, WORKER);
  const thread = new Thread(pathToFileURL(file));
  onTestFinished(() => thread.close());
  return thread;
}

test("calls that share a trip keep their order, and one that fails takes no other with it", async () => {
  const thread = start();
  const calls = [
    thread.call("count"),
    ...thread.together(() => ["count", "fail", "count"].map((name) => thread.call(name))),
    thread.call("count"),
  ];
  const outcomes = await Promise.allSettled(calls);
  expect(outcomes.map(({ value, reason }) => value ?? reason.code)).toEqual([1, 2, "ENOSPC", 3, 4]);
});

test("an answer that cannot cross to the caller's thread is an error, and the worker goes on", async () => {
  const thread = start();
  await expect(thread.call("unsendable")).rejects.toThrow("could not be cloned");
  expect(await thread.call("count")).toBe(1);
});
