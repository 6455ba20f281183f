import { chmodSync, copyFileSync, mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { ask } from "./http.js";
import { needProgram } from "./needs.js";
import { launch, run } from "./processes.js";
import { DEPLOY, freePort } from "./scratch.js";
import { HOST } from "./triggers.js";

/** Tells a revalidation from a miss by what the origin has answered. */
const X_CACHE = `
function do_global_send_response()
  local lookup = ts.http.get_cache_lookup_status()
  local is_renewed = lookup == TS_LUA_CACHE_LOOKUP_HIT_STALE and ts.server_response.get_status() == 304
  ts.client_response.header['X-Cache'] = lookup == TS_LUA_CACHE_LOOKUP_HIT_FRESH and 'HIT' or is_renewed and 'REVALIDATED' or 'MISS'
  return 0
end`;

const IP_ALLOW = "ip_allow:\n  - { apply: in, ip_addrs: 127.0.0.1, action: allow, methods: ALL }\n";

let layout: Promise<Record<string, string>> | undefined;

async function installedLayout() {
  const { stdout } = await run(needProgram("traffic_layout"), ["info"]);
  return Object.fromEntries(stdout.split("\n").map((line) => line.split(": ")));
}

/**
 * A stock Traffic Server in front of an origin, with the shipped cit.lua, in a runroot of its own. With `found` it starts
 * without the script, until `adopt` adds it. `rule` follows the one rule of remap.config, or `remap` takes its place.
 * With `logs` it writes the access log that its package comes with.
 */
export async function startTrafficServer(
  folder,
  origin,
  {
    found = false,
    rule = "",
    remap = undefined,
    records = {},
    size = "128M",
    plugins = "",
    ipAllow = IP_ALLOW,
    xCache = true,
    states = 4,
    logs = false,
    tls = undefined,
  } = {},
) {
  const program = needProgram("traffic_server");
  layout ??= installedLayout();
  const { BINDIR, LIBDIR, PLUGINDIR, SYSCONFDIR } = await layout;
  const port = await freePort();
  const [root, url] = [join(folder, "trafficserver"), `http://127.0.0.1:${port}`];
  const [etc, run, path] = ["etc", "run", "cit"].map((name) => join(root, name));
  for (const one of [etc, run, path]) mkdirSync(one, { recursive: true });
  chmodSync(run, 0o777);
  const ownFolders = Object.fromEntries(
    ["datadir", "localstatedir", "runtimedir", "logdir", "cachedir"].map((name) => [name, run]),
  );
  const runroot = {
    prefix: root,
    exec_prefix: root,
    bindir: BINDIR,
    sbindir: BINDIR,
    includedir: root,
    libdir: LIBDIR,
    libexecdir: PLUGINDIR,
    sysconfdir: etc,
    ...ownFolders,
  };
  const allRecords = {
    "http.server_ports": `${port}:ip-in=127.0.0.1${tls ? ` ${tls.port}:ssl:ip-in=127.0.0.1` : ""}`,
    "dns.resolv_conf": "NULL",
    "dns.nameservers": "127.0.0.1:9",
    "admin.user_id": "#-1",
    crash_log_helper: "NULL",
    "exec_thread.autoconfig": 0,
    "exec_thread.limit": 2,
    "log.logging_enabled": logs ? 3 : 0,
    "http.wait_for_cache": 2,
    "url_remap.pristine_host_hdr": 1,
    raw_stat_sync_interval_ms: 100,
    // A client can have its answer before the key is unlocked. On a busy machine the next answer would then not be stored.
    "http.cache.max_open_write_retries": 50,
    ...records,
  };
  const typed = ([name, value]) =>
    `CONFIG proxy.config.${name} ${typeof value === "number" ? "INT" : "STRING"} ${value}\n`;
  const files = {
    "../runroot.yaml": Object.entries(runroot)
      .map((one) => `${one.join(": ")}\n`)
      .join(""),
    "records.config": Object.entries(allRecords).map(typed).join(""),
    "storage.config": `${run} ${size}\n`,
    "ip_allow.yaml": ipAllow,
    "remap.config": `${remap?.(origin) ?? `map http://cit.invalid/ http://127.0.0.1:9/\nmap / ${origin}/ ${rule}`}\n`,
    "ssl_multicert.config": tls ? `dest_ip=* ssl_cert_name=${tls.cert} ssl_key_name=${tls.key}\n` : "",
    "x-cache.lua": X_CACHE,
    ...(logs && { "logging.yaml": readFileSync(join(SYSCONFDIR, "logging.yaml"), "utf8") }),
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(etc, name), text);
  copyFileSync(join(DEPLOY, "trafficserver/cit.lua"), join(etc, "cit.lua"));
  const writePlugins = (hasScript) =>
    writeFileSync(
      join(etc, "plugin.config"),
      [hasScript && `tslua.so --states=${states} cit.lua ${path}`, xCache && "tslua.so --states=4 x-cache.lua", plugins]
        .filter(Boolean)
        .join("\n"),
    );
  writePlugins(!found);

  let running: ReturnType<typeof launch>;
  const startOnce = async () => {
    running = launch(program, [], { env: { ...process.env, TS_RUNROOT: join(root, "runroot.yaml") }, stdio: "ignore" });
    const asked = { method: "HEAD", headers: { "cache-control": "only-if-cached" } };
    const hasEnded = () => (running.child.exitCode ?? running.child.signalCode) !== null;
    const answered = expect.poll(() => hasEnded() || ask(url, "/is-up", asked), { timeout: 30_000 }).toBeTruthy();
    const hasFailed = await answered.then(hasEnded, () => true);
    if (!hasFailed) return;
    const ending = hasEnded() ? `has ended with ${await running.exited}` : "has not answered";
    await running.end("SIGKILL");
    throw new Error(`Traffic Server ${ending}:\n${readFileSync(join(run, "diags.log"), "utf8").slice(-4000)}`);
  };
  /** Fewer than one start in 500 never gets to listen. A supervisor would start the server again, and so does this. */
  const start = () =>
    startOnce().catch((error) => {
      console.warn(error.message);
      return startOnce();
    });
  await start();
  return {
    url,
    etc,
    settings: { type: "trafficserver", url, path },
    start,
    stop: (signal = "SIGTERM") => running.end(signal),
    /** Whether a client would be served the path without a word to the origin. */
    holds: async (target, host = HOST) =>
      (await ask(url, target, { method: "HEAD", headers: { host, "cache-control": "only-if-cached" } })).status === 200,
    /** Resolves when what the cache holds would outlast a restart. Traffic Server then goes quiet on its disk. */
    async untilSaved() {
      const [since, file] = [Date.now(), join(run, "cache.db")];
      const isSaved = () => statSync(file).mtimeMs > since && Date.now() - statSync(file).mtimeMs > 800;
      await expect.poll(isSaved).toBe(true);
    },
    pid: () => running.child.pid,
    /** Does what the manual tells the operator of a running Traffic Server to do, or undoes it. */
    async adopt(hasScript = true) {
      await running.end("SIGTERM");
      writePlugins(hasScript);
      await start();
    },
  };
}
