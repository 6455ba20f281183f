import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { ask } from "../harness/http.js";
import { sendObject } from "../harness/origin.js";
import { triggerOf } from "../harness/triggers.js";

/** mulberry32 */
export function seeded(seed) {
  let state = seed;
  const next = () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), 1 | state);
    mixed = (mixed + Math.imul(mixed ^ (mixed >>> 7), 61 | mixed)) ^ mixed;
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
  return { next, pick: (items) => items[Math.floor(next() * items.length)] };
}

const now = () => performance.now();
const TITLE_SIZE = 10;

/** An origin that versions its objects, clients that read them, and a uCDN that changes and removes them. It records all that they see. */
export function workload(cdn, random, objects) {
  const history = { removals: [], reads: [], answers: [], thaws: [], titles: [], accepted: [], final: new Map() };
  const paths = Array.from({ length: objects }, (_, number) => `/live/${number % 4}/${number}`);
  const versions = Object.fromEntries(paths.map((path) => [path, 1]));
  for (const path of paths) {
    cdn.origin.files[path] = async (request, response) => {
      const version = versions[path];
      await sleep(random.next() < 0.1 ? 300 : random.next() * 20);
      history.answers.push({ node: request.headers["x-node"], path, version, at: now() });
      sendObject(request, response, String(version));
    };
  }

  /** Through any outage of a coordinator or of its store. */
  async function persist(request) {
    for (;;) {
      const response = await request().catch((error) => {
        if (!error.code) throw error;
      });
      if (response && response.status !== 503) return response;
      await sleep(50);
    }
  }

  async function post(short) {
    const options = { json: triggerOf(short), headers: { "idempotency-key": randomUUID() } };
    const { headers } = await persist(() => cdn.api("/cit/v2", options));
    history.accepted.push(headers.location);
    return { url: headers.location };
  }

  async function ended(trigger) {
    for (;;) {
      const { state } = await persist(() => cdn.ended(trigger));
      if (state !== "active") return state;
    }
  }

  return {
    history,
    paths,

    async read(node, path = random.pick(paths)) {
      const askedReadyAt = now();
      const ready = await ask(`http://${node.config.listen}`, "/ready").catch(() => {});
      const at = now();
      const answer = await node.ask(path, { "x-node": node.name }).catch(() => {});
      if (ready?.status === 200 && answer?.status === 200)
        history.reads.push({ node: node.name, path, version: Number(answer.text), askedReadyAt, at });
    },

    async changeAndRemove(path = random.pick(paths)) {
      const folder = path.replace(/\d+$/, "");
      const target = random.pick([{ urls: [path] }, { pattern: `${folder}*` }, { regex: `${folder.slice(3)}[0-9]+$` }]);
      const changed = target.urls ?? paths.filter((one) => one.startsWith(folder));
      const removal = { versions: Object.fromEntries(changed.map((one) => [one, ++versions[one]])) };
      history.removals.push(removal);
      if ((await ended(await post({ action: random.pick(["purge", "invalidate"]), ...target }))) === "complete")
        removal.completeAt = now();
    },

    /** No client asks for these objects, so the right counts are known. */
    async warmAndPurgeTitle() {
      const folder = `/title/${history.titles.length}/`;
      const preposition = await post({
        action: "preposition",
        urls: Array.from({ length: TITLE_SIZE }, (_, number) => folder + number),
      });
      await ended(preposition);
      const nodes = await persist(() => cdn.perNode(preposition));
      const heldBefore = nodes.filter(({ state }) => state === "complete").map((node) => node["node-id"]);
      const purge = await post({ pattern: `${folder}*` });
      history.titles.push({ size: TITLE_SIZE, preposition: preposition.url, purge: purge.url, heldBefore });
      await ended(purge);
    },

    /** To be called once all faults have been mended. */
    async conclude() {
      await Promise.all(cdn.nodes.map((node) => node.untilReady()));
      const patience = now() + 60_000;
      for (const url of history.accepted) {
        let trigger = await persist(() => cdn.ended({ url }));
        while (trigger["state-reason"]?.includes("catch up") && now() < patience)
          trigger = await sleep(50).then(() => persist(() => cdn.read({ url })));
        history.final.set(url, {
          state: trigger.state,
          reason: trigger["state-reason"],
          nodes: await persist(() => cdn.perNode({ url })),
        });
      }
      return history;
    },
  };
}
