import { chownSync, realpathSync } from "node:fs";
import { dirname, join } from "node:path";
import pg from "pg";
import { expect } from "vitest";
import { findProgram } from "../../scripts/programs.js";
import { launch, run } from "./processes.js";
import { freePort, scratchFolder } from "./scratch.js";

export const INITDB = findProgram("initdb");

/** PostgreSQL does not run as root. */
const USER = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : {};

/** A server of the test's own. Its text does not sort by bytes, as on most servers. */
export async function startPostgres() {
  const [folder, port] = [scratchFolder(), await freePort()];
  const program = (name) => join(dirname(realpathSync(INITDB)), name);
  const options = { ...USER, cwd: folder };
  if (USER.uid) chownSync(folder, USER.uid, USER.gid);
  const data = join(folder, "data");
  const locale = ["-E", "UTF8", "--locale=C", "--locale-provider=icu", "--icu-locale=en"];
  const made = await run(INITDB, ["-D", data, "-U", "cit", "-A", "trust", "--no-sync", ...locale], options);
  expect(made.status, made.stderr).toBe(0);

  const urlOf = (database) => `postgres://cit@127.0.0.1:${port}/${database}`;
  let running: ReturnType<typeof launch>;
  const server = {
    port,
    program,
    urlOf,
    url: urlOf("postgres"),
    async query(text, url = server.url) {
      const client = new pg.Client(url).on("error", () => {});
      await client.connect();
      return (await client.query(text).finally(() => client.end())).rows;
    },
    async start() {
      const args = ["-D", data, "-h", "127.0.0.1", "-p", String(port), "-k", "", "-c", "shared_buffers=32MB"];
      running = launch(program("postgres"), args, { ...options, stdio: "ignore", lastSignal: "SIGQUIT" });
      await expect.poll(() => server.query("SELECT 1 AS one")).toEqual([{ one: 1 }]);
    },
    pid: () => running.child.pid,
    stop: () => running.end("SIGINT"),
    /** With no checkpoint, so that it has to recover. */
    crash: () => running.end("SIGQUIT"),
  };
  await server.start();
  return server;
}
