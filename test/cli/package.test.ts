import { cpSync, existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, test } from "vitest";
import { run } from "../harness/processes.js";
import { LONG, scratchFolder } from "../harness/scratch.js";

const PROGRAM = `
  import { type AgentOptions, type Cache, startAgent } from "cdni-triggers/agent";
  import { TriggerClient } from "cdni-triggers/client";
  import { startCoordinator } from "cdni-triggers/coordinator";

  const coordinator = await startCoordinator({
    "cdn-id": "AS64500:0", listen: "127.0.0.1:0",
    agents: { token: "a" }, tenants: [{ name: "t", token: "t", hosts: ["video.example.com"] }],
  });
  const cache: Cache = {
    start() {}, purge() {}, invalidate() {}, preposition: async () => 0,
    list: () => [[{ id: "1", url: "http://video.example.com/a", size: 7 }]],
  };
  const options: AgentOptions = {
    "node-id": "n", coordinator: coordinator.url.replace("http", "ws") + "/agents", token: "a", "data-dir": "data", cache,
  };
  // @ts-expect-error
  const mistyped: AgentOptions = { ...options, "when-disconnected": "never" };
  const agent = await startAgent(options);
  const client = new TriggerClient({ url: coordinator.url, token: "t" });
  const specs = [{ "trigger-subject": "content", "cit-spec-type": "uri-regex-match", "cit-spec-value": { regex: "a" } }];
  const { state, totals } = await client.wait(await client.create({ action: "purge", specs }));
  console.log(state, totals.bytes);
  await agent.close();
  await coordinator.close();
`;

const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_(?:package|lifecycle|config_local_prefix)/.test(name)),
  ),
  npm_config_script_shell: resolve("test/harness/script-shell.js"),
  npm_config_prefer_offline: "true",
  npm_config_audit: "false",
};

async function succeed(cwd, program, ...args) {
  const { status, stdout, stderr } = await run(program, args, { cwd, env });
  expect(status, `${program} ${args.join(" ")}\n${stdout}${stderr}`).toBe(0);
  return stdout;
}

/** A repository with the files as they are now, and nothing built. */
async function cleanCopy() {
  const folder = scratchFolder();
  const files = await succeed(".", "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard");
  for (const file of files.split("\0").filter(existsSync)) cpSync(file, join(folder, file));
  const author = ["-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"];
  for (const args of [
    ["init", "-q"],
    ["add", "-A"],
    [...author, "commit", "-qm", "all"],
  ])
    await succeed(folder, "git", ...args);
  return folder;
}

const SOURCES = {
  "the tarball": async (copy) => join(copy, (await succeed(copy, "npm", "pack", "--silent")).trim().split("\n").at(-1)),
  "a git URL": async (copy) => `git+file://${copy}`,
};

test.each(Object.keys(SOURCES).filter((source) => LONG || source === "the tarball"))(
  "installed from %s, the demo passes, and a TypeScript program compiles and runs",
  { timeout: 600_000 },
  async (source) => {
    const project = join(scratchFolder(), "project");
    mkdirSync(project);
    writeFileSync(join(project, "package.json"), JSON.stringify({ type: "module" }));
    await succeed(project, "npm", "install", await SOURCES[source](await cleanCopy()), "@types/node@20");
    expect(await succeed(project, "node_modules/.bin/cit", "demo", "--once")).toContain("11 MISS");

    writeFileSync(join(project, "main.ts"), PROGRAM);
    await succeed(
      project,
      resolve("node_modules/.bin/tsc"),
      ..."--strict --module nodenext --target es2022 --types node main.ts".split(" "),
    );
    expect(await succeed(project, process.execPath, "main.js")).toBe("complete 7\n");
  },
);
