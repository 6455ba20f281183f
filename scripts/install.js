// Installs the locked dependencies, unless node_modules already holds them for this version of Node.js.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";

const STAMP = "node_modules/.installed";
const wanted = createHash("sha256")
  .update(readFileSync("package-lock.json"))
  .update(process.versions.modules)
  .digest("hex");

function works() {
  const probe = "require('re2'); new (require('better-sqlite3'))(':memory:')";
  return (
    spawnSync("npm", ["ls", "--include=dev"], { stdio: "ignore" }).status === 0 &&
    spawnSync(process.execPath, ["-e", probe], { stdio: "ignore" }).status === 0
  );
}

// An install runs `prepare`, which must not begin another.
if (process.argv.includes("--if-no-compiler") && existsSync("node_modules/typescript")) process.exit(0);

if (!existsSync(STAMP) || readFileSync(STAMP, "utf8") !== wanted) {
  if (!works()) {
    console.error("Installing dependencies. Where re2 and better-sqlite3 have to be compiled, this takes minutes.");
    const env = { JOBS: "max", ...process.env };
    const { status } = spawnSync("npm", ["ci", "--include=dev"], { stdio: ["ignore", 2, 2], env });
    if (status !== 0) process.exit(status ?? 1);
  }
  writeFileSync(STAMP, wanted);
}
