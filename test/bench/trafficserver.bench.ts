import { once } from "node:events";
import { copyFileSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import Database from "better-sqlite3";
import { Pool } from "undici";
import { expect, onTestFinished, test } from "vitest";
import { HOST, pathOf } from "../harness/catalogue.js";
import { startCdn } from "../harness/cdn.js";
import { startServer } from "../harness/origin.js";
import { run } from "../harness/processes.js";
import { scratchFolder } from "../harness/scratch.js";
import { startTrafficServer } from "../harness/trafficserver.js";
import { alternating, compare, numbered, poster, settle, timed, timeTrigger } from "./measure.js";

const cache = "trafficserver";
/** The number of Lua states is the default, which the manual leaves as it is. */
const STOCK = { xCache: false, size: "1G", states: 256 };

/** Gives what has a Traffic Server fetch paths, and makes sure that the origin was asked for each. */
function filler({ url }, origin) {
  const pool = new Pool(url, { connections: 8 });
  onTestFinished(() => pool.destroy());
  return async (paths) => {
    const rest = paths.values();
    const fill = async () => {
      for (const path of rest)
        await (await pool.request({ path, method: "GET", headers: { host: HOST } })).body.dump({ limit: 2 ** 24 });
    };
    await Promise.all(numbered(8, fill));
    if (origin) expect(origin.takeRequests()).toHaveLength(paths.length);
  };
}

/**
 * Gives the hits a second of each server. The machine's speed changes from second to second by more than the script
 * costs, so the servers take many short turns.
 */
async function hitRates(servers, paths, rounds) {
  const script = join(scratchFolder(), "paths.lua");
  writeFileSync(
    script,
    `local requests, at = { ${paths.map((path) => `"GET ${path} HTTP/1.1\\r\\nHost: ${HOST}\\r\\n\\r\\n"`)} }, 0
    function request() at = at % #requests + 1 return requests[at] end`,
  );
  const options = ["-t1", "-c32", ...(paths.length > 1 ? ["-s", script] : ["-H", `Host: ${HOST}`])];
  const rates = servers.map(() => 0);
  for (let round = -2; round < rounds; round++) {
    for (const [place, { url }] of servers.entries()) {
      const { stdout } = await run("timeout", ["--signal=INT", "0.25", "wrk", ...options, url + paths[0]]);
      expect(stdout).not.toMatch(/Non-2xx|Socket errors/);
      if (round >= 0) rates[place] += Number(/Requests\/sec: +([\d.]+)/.exec(stdout)[1]) / rounds;
    }
  }
  return rates;
}

test.each([
  ["with the access log", true],
  ["without the access log", false],
])("hits a second %s, with the script and 1,000 recent removals, and without the script", async (how, logs) => {
  const cacheSettings = { ...STOCK, logs };
  const cdn = await startCdn({ cache, cacheSettings, processes: true, files: { "/segment": "x".repeat(250_000) } });
  const plain = await startTrafficServer(scratchFolder(), cdn.origin.url, { ...cacheSettings, found: true });
  const servers = [cdn.nodes[0].cache, plain];
  for (const server of servers) await filler(server, cdn.origin)([...numbered(5001, pathOf), "/segment"]);
  for (let number = 0; number < 1000; number++)
    await cdn.run(number % 2 ? { urls: [pathOf(number)] } : { pattern: `${pathOf(number)}*` });
  compare(`hits ${how}, against no script`, await hitRates(servers, [pathOf(5000)], 150), "/s", {
    least: 0.87,
    aim: 0.9,
  });
  if (logs) {
    // These are more than the script remembers, so it looks in the rules for each.
    const many = numbered(4000, (number) => pathOf(1001 + number));
    compare("the same on 4,000 URLs in turn", await hitRates(servers, many, 60), "/s", { least: 0.8 });
  } else compare("the same for 250 kB", await hitRates(servers, ["/segment"], 60), "/s", { least: 0.9 });
  expect(cdn.origin.takeRequests()).toEqual([]);
});

test("a purge of 50,000 listed URLs", async () => {
  const cdn = await startCdn({ cache, cacheSettings: STOCK, processes: true });
  const plain = await startTrafficServer(scratchFolder(), cdn.origin.url, { ...STOCK, found: true });
  const [paths, post] = [numbered(50_000, pathOf), poster(cdn.url)];
  const round = (fill, purge) => async () => {
    await fill(paths);
    await settle(post);
    return purge();
  };
  const oneByOne = async () => {
    const socket = connect({ port: Number(new URL(plain.url).port), host: "127.0.0.1", noDelay: true });
    for (const path of paths) {
      socket.write(`PURGE ${path} HTTP/1.1\r\nHost: ${HOST}\r\n\r\n`);
      await once(socket, "data");
    }
    socket.destroy();
  };
  const figures = await alternating(
    3,
    round(filler(cdn.nodes[0].cache, cdn.origin), () => timeTrigger(post, { urls: paths }, paths.length)),
    round(filler(plain, cdn.origin), () => timed(oneByOne)),
  );
  compare("50,000 URLs on Traffic Server, against PURGE over one connection", figures, "ms", { most: 2.5 });
});

/**
 * Gives the megabytes in use in the agent's databases. A file's own size lags behind its write-ahead log by many seconds,
 * and the files are locked, so copies of both are opened.
 */
function usedByDatabases({ agent, config }, copies) {
  const names = ["index.db", "trafficserver.db"];
  agent.signal("SIGSTOP");
  for (const name of readdirSync(config["data-dir"]).filter((one) => names.includes(one.replace(/-wal$/, ""))))
    copyFileSync(join(config["data-dir"], name), join(copies, name));
  agent.signal("SIGCONT");
  const pages =
    "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
  return names.reduce((sum, name) => {
    const db = new Database(join(copies, name));
    const bytes = db.prepare(pages).pluck().get();
    db.close();
    return sum + bytes / 1e6;
  }, 0);
}

test("nothing grows while the cache turns over ten times, with 100,000 purges", async () => {
  const [body, objects] = [Buffer.alloc(12_000), 11_000];
  const cdn = await startCdn({ nodes: [], processes: true });
  cdn.origin.url = await startServer((_, response) =>
    response.writeHead(200, { "cache-control": "max-age=3600", "content-length": body.length }).end(body),
  );
  const records = { "cache.dir.sync_frequency": 1, "cache.ram_cache.size": 2 ** 20 };
  const node = await cdn.addNode("boston", { kind: cache }, { xCache: false, records });
  node.config.cache["longest-fetch"] = "5s";
  await node.startAgentUntilReady();
  const [fill, post, { path }] = [filler(node.cache), poster(cdn.url), node.config.cache];
  const copies = scratchFolder();
  const bytesOf = (folder, pattern) =>
    readdirSync(folder)
      .filter((name) => pattern.test(name))
      .reduce((sum, name) => sum + (statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0), 0) / 1e6;
  const sizes = () => ({
    index: usedByDatabases(node, copies),
    rules: bytesOf(path, /^rules/),
    memory: Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${node.cache.pid()}/status`, "utf8"))[1]) / 1e3,
  });
  const peaks = [];
  for (let turn = 0; turn < 10; turn++) {
    const peak = { ...sizes(), journal: 0 };
    // The journal is at its longest just before the agent begins a new file.
    const watching = setInterval(() => {
      peak.journal = Math.max(peak.journal, bytesOf(path, /^journal/));
    }, 10);
    for (let part = 0; part < 10; part++) {
      const paths = numbered(objects / 10 + 1000, (number) => `/${turn}/${part}/${number}`);
      await fill(paths);
      await timeTrigger(post, { urls: paths.slice(0, 1000) }, 1000);
      // A real cache takes hours to turn over, and the rules and rows last for some seconds.
      await sleep(1200);
      for (const [name, size] of Object.entries(sizes())) peak[name] = Math.max(peak[name], size);
    }
    clearInterval(watching);
    peaks.push(peak);
  }
  console.table(peaks);
  for (const name of Object.keys(peaks[1]))
    compare(`the ${name} in the tenth turn, against the second`, [peaks[9][name], peaks[1][name]], "MB", {
      most: 1.1,
      aim: 1,
    });
});
