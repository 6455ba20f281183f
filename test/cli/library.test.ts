import { expect, test } from "vitest";
import { run } from "../harness/processes.js";
import { scratchFolder } from "../harness/scratch.js";

const PROGRAM = `
  import { createRequire } from "node:module";
  const { startAgent } = await import("cdni-triggers/agent");
  const fastify = Object.keys(createRequire(import.meta.url).cache).some((file) => file.includes("/fastify/"));
  const { startCoordinator } = await import("cdni-triggers/coordinator");

  const folder = process.argv[1];
  const coordinator = await startCoordinator({
    "cdn-id": "AS64500:0", listen: "127.0.0.1:0", store: folder + "/store.db",
    agents: { token: "a" }, tenants: [{ name: "t", token: "t", hosts: ["video.example.com"] }],
  });
  const agent = await startAgent({
    "node-id": "n", coordinator: coordinator.url.replace("http", "ws") + "/agents", token: "a",
    "data-dir": folder + "/agent", cache: { type: "builtin", listen: "127.0.0.1:0" },
  });
  while (!agent.readiness().ready) await new Promise((resolve) => setTimeout(resolve, 10));
  await agent.close();
  await coordinator.close();
  const timers = process.getActiveResourcesInfo().filter((name) => name === "Timeout");
  console.log(JSON.stringify({ fastify, timers, handlers: process.listenerCount("SIGTERM") }));
`;

test("as a library the agent loads no Fastify, and after close() nothing keeps the host program alive", async () => {
  const { status, stdout, stderr } = await run(process.execPath, [
    "--input-type=module",
    "-e",
    PROGRAM,
    scratchFolder(),
  ]);
  expect({ status, stderr }).toEqual({ status: 0, stderr: "" });
  expect(JSON.parse(stdout)).toEqual({ fastify: false, timers: [], handlers: 0 });
});
