import { copyFileSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { parse, stringify } from "yaml";
import { agentSchema } from "../../dist/agent/config.js";
import { coordinatorSchema } from "../../dist/coordinator/config.js";
import { readConfigFile } from "../../dist/shared/config/file.js";
import { parseConfig } from "../../dist/shared/config/values.js";
import { startOrigin } from "../harness/origin.js";
import { createAuthority } from "../harness/pki.js";
import { CIT, launch } from "../harness/processes.js";
import { freePort, scratchFolder } from "../harness/scratch.js";

const PAGES = [
  "README.md",
  ...readdirSync("docs")
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];
const textOf = (page) => readFileSync(page, "utf8");
const blocksOf = (page, language) =>
  [...textOf(page).matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, "gms"))].map(([, block]) => block);

test("the README's commands are the package's, and its first purge works as written", async () => {
  const [commands, firstPurge] = blocksOf("README.md", "sh");
  const { scripts } = JSON.parse(textOf("package.json"));
  expect(commands.match(/^npm \w+/gm).map((line) => scripts[line.slice(4)])).toEqual([
    expect.stringMatching(/cit\.js demo$/),
    expect.stringMatching(/vitest run$/),
  ]);

  const [folder, origin] = [scratchFolder(), await startOrigin()];
  mkdirSync(join(folder, "bin"));
  symlinkSync(CIT, join(folder, "bin/cit"));
  // Only the origin and the ports differ, since the usual ones may be taken.
  let script = firstPurge.replace("https://origin.example.com", origin.url);
  let edits = "";
  for (const usual of [8007, 8008, 8009, 8080]) {
    const port = await freePort();
    script = script.replaceAll(`:${usual}`, `:${port}`);
    edits += `s/:${usual}/:${port}/;`;
  }
  script = `trap 'kill $(jobs -p); wait' EXIT\n${script.replace(/^cit init.*/m, `$&\nsed -i '${edits}' *.yaml`)}`;
  const env = { ...process.env, PATH: `${folder}/bin:${process.env.PATH}`, no_proxy: "*" };
  const { child, exited } = launch("bash", ["-ec", script], { cwd: folder, env, lastSignal: "SIGTERM" });
  const [stdout, stderr] = await Promise.all(
    [child.stdout, child.stderr].map(async (stream) => (await stream.toArray()).join("")),
  );
  expect(await exited, stderr).toBe(0);
  expect(stdout).toMatch(/complete.*1 object.*1 node/s);
});

test("each configuration in the manual is valid, with whatever it leaves out", async () => {
  const [folder, authority] = [scratchFolder(), await createAuthority()];
  const { files } = await authority.server();
  const stands = {
    "cert.pem": files.cert,
    "client.pem": files.cert,
    "key.pem": files.key,
    "client.key": files.key,
    "clients.pem": authority.ca,
    "private-ca.pem": authority.ca,
  };
  for (const [name, file] of Object.entries(stands)) copyFileSync(file, join(folder, name));
  const rest = {
    "cdn-id": "AS64500:0",
    tls: { ...files, "client-ca": authority.ca },
    agents: { token: "of-agents" },
    tenants: [{ name: "a", token: "of-a", hosts: ["a.example"] }],
  };
  onTestFinished(() => void vi.unstubAllEnvs());

  const examples = PAGES.flatMap((page) => blocksOf(page, "yaml").map((block) => [page, block]));
  expect(examples.length).toBeGreaterThanOrEqual(6);
  for (const [page, block] of examples) {
    for (const [, variable] of block.matchAll(/\$\{(\w+)\}/g)) vi.stubEnv(variable, `value-of-${variable}`);
    const isAgent = "node-id" in parse(block);
    writeFileSync(join(folder, "example.yaml"), isAgent ? block : stringify({ ...rest, ...parse(block) }));
    const schema = (isAgent ? agentSchema : coordinatorSchema)(folder);
    expect.soft(() => parseConfig(schema, readConfigFile(join(folder, "example.yaml"))), page).not.toThrow();
  }
});

test("each link in the manual leads to a page and a heading that exist", () => {
  const anchorsOf = (page) =>
    textOf(page)
      .match(/^#+ .*/gm)
      .map((line) =>
        line
          .replace(/^#+ |[^\w -]/g, "")
          .toLowerCase()
          .replaceAll(" ", "-"),
      );
  const broken = PAGES.flatMap((page) =>
    [...textOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)]
      .filter(([, file, anchor]) => {
        const target = file ? join(dirname(page), file) : page;
        return !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor));
      })
      .map(([link]) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
});
