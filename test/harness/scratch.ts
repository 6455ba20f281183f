import { once } from "node:events";
import { chmodSync, existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

/** A folder that is removed when the test ends, after everything that was started later has stopped. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), "cit-test-"));
  // Servers that start as root give up its rights, and must still reach their files.
  chmodSync(folder, 0o755);
  onTestFinished(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  return folder;
}

export function filesIn(folder) {
  const entries = readdirSync(folder, { recursive: true, withFileTypes: true });
  return entries.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
}

const PORTS_PER_WORKER = 4000;
let portsTried = Math.floor(Math.random() * PORTS_PER_WORKER);

/**
 * For a server that cannot pick its own port, or must come back on the same one. Each test worker has a range to
 * itself, below the ports that the kernel hands out, so nothing else takes the port in the meantime.
 */
export async function freePort() {
  for (;;) {
    const port =
      10_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 5) * PORTS_PER_WORKER + (portsTried++ % PORTS_PER_WORKER);
    const probe = createServer().listen(port, "127.0.0.1");
    if (await once(probe, "listening").catch(() => false))
      return new Promise((resolve) => probe.close(() => resolve(port)));
  }
}

/** A path in the reference material beside the project; undefined, with a notice, where that is absent. */
export function referenceCases(name) {
  const path = fileURLToPath(new URL(`../../../shared/cases/${name}`, import.meta.url));
  if (existsSync(path)) return path;
  console.warn(`../shared/cases/${name} is absent, so the tests that read it are skipped.`);
  return undefined;
}

/** A promise that a test resolves by hand, to stage a race. */
export function barrier() {
  let open: (value?: unknown) => void;
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return { opened, open };
}

/** Whether to run the tests that take a minute or more each. */
export const LONG = process.env.LONG_TESTS !== undefined;
