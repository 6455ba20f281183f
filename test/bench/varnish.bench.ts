import { once } from "node:events";
import { connect } from "node:net";
import { join } from "node:path";
import Database from "better-sqlite3";
import { expect, onTestFinished, test } from "vitest";
import { HOST, pathOf } from "../harness/catalogue.js";
import { startCdn } from "../harness/cdn.js";
import { scratchFolder } from "../harness/scratch.js";
import { startVarnish } from "../harness/varnish.js";
import { alternating, compare, filler, median, numbered, poster, settle, timed, timeTrigger } from "./measure.js";

const ROOMY = { size: "512m", parameters: { vsl_space: "80m", timeout_idle: 600 } };
const MOST_RATIO = { nginx: 20, varnish: 25 };
const PURGING = 'sub vcl_recv { if (req.method == "PURGE") { return (purge); } } sub vcl_synth { return (deliver); }';

/** A Varnish with no agent, and what sends it one PURGE at a time over a bare socket. */
async function startPlain(origin) {
  const varnish = await startVarnish(scratchFolder(), origin, { ...ROOMY, include: false, vcl: PURGING });
  const socket = connect({ port: Number(new URL(varnish.url).port), host: "127.0.0.1", noDelay: true });
  await once(socket, "connect");
  onTestFinished(() => void socket.destroy());
  let answered = () => {};
  socket.on("data", () => answered());
  const purge = (path) =>
    new Promise<void>((resolve) => {
      answered = resolve;
      socket.write(`PURGE ${path} HTTP/1.1\r\nHost: ${HOST}\r\n\r\n`);
    });
  return { ...varnish, purge };
}

test("a purge of 50,000 listed URLs", async () => {
  const cdn = await startCdn({ cache: "varnish", cacheSettings: ROOMY, processes: true });
  const plain = await startPlain(cdn.origin.url);
  const [paths, post] = [numbered(50_000, pathOf), poster(cdn.url)];
  const round = (fill, purge) => async () => {
    await fill(paths);
    cdn.origin.takeRequests();
    await settle(post);
    return purge();
  };
  const oneByOne = async () => {
    for (const path of paths) await plain.purge(path);
  };
  const figures = await alternating(
    5,
    round(filler(cdn.nodes[0].cache), () => timeTrigger(post, { urls: paths }, paths.length)),
    round(filler(plain), () => timed(oneByOne)),
  );
  for (const cache of [cdn.nodes[0].cache, plain]) await filler(cache)(paths.filter((_, place) => place % 10 === 0));
  compare("50,000 URLs on Varnish, against PURGE over one connection", figures, "ms", { most: 1 });
});

test.each(["varnish", "nginx"])("one URL on three nodes with %s", async (cache) => {
  const cdn = await startCdn({ cache, cacheSettings: ROOMY, nodes: ["a", "b", "c"], processes: true });
  const plains = await Promise.all(numbered(3, () => startPlain(cdn.origin.url)));
  const db = new Database(join(scratchFolder(), "baseline.db"));
  db.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE purges (url TEXT)");
  const [insert, post] = [db.prepare("INSERT INTO purges VALUES (?)"), poster(cdn.url)];

  let next = 0;
  const contestants = [
    [cdn.nodes.map((node) => filler(node.cache)), (path) => timeTrigger(post, { urls: [path] }, 3)],
    [
      plains.map(filler),
      (path) => timed(() => insert.run(path) && Promise.all(plains.map(({ purge }) => purge(path)))),
    ],
  ].map(([fills, purge]) => ({ fills, purge, medians: [], tails: [] }));
  // The first two rounds compile the code.
  for (let round = -2; round < 5; round++) {
    for (const { fills, purge, medians, tails } of contestants) {
      const paths = numbered(500, () => pathOf(next++));
      for (const fill of fills) await fill(paths);
      await settle(post);
      const times = [];
      for (const path of paths) times.push(await purge(path));
      for (const fill of fills) await fill(paths.filter((_, place) => place % 5 === 0));
      if (round < 0) continue;
      medians.push(median(times));
      tails.push(times.sort((a, b) => a - b)[494]);
    }
  }
  expect(db.prepare("SELECT count(*) FROM purges").pluck().get()).toBe(3500);
  compare(
    `one URL on three ${cache} nodes, median`,
    contestants.map(({ medians }) => median(medians)),
    "ms",
    { most: MOST_RATIO[cache], aim: 12 },
  );
  compare(
    `one URL on three ${cache} nodes, p99`,
    contestants.map(({ tails }) => median(tails)),
    "ms",
    { most: MOST_RATIO[cache], aim: 12 },
  );
});
