import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { INSTALLED } from "../harness/caches.js";
import { startCdn } from "../harness/cdn.js";
import { freePort } from "../harness/scratch.js";
import { startWire } from "../harness/wire.js";
import { seeded, workload } from "./workload.js";

function linkFaults(wires) {
  const breaking = (how) => async (ms) => {
    for (const wire of wires) wire[how]();
    await sleep(ms);
    for (const wire of wires) wire.mend();
  };
  return { cut: breaking("cut"), silence: breaking("silence") };
}

function databaseFaults(postgres) {
  const restarting = (how) => async (ms) => {
    await postgres[how]();
    await sleep(ms);
    await postgres.start();
  };
  return { restart: restarting("stop"), crash: restarting("crash") };
}

function processFaults(current, restart, onThaw = () => {}) {
  return {
    async SIGKILL(ms) {
      await current().kill();
      await sleep(ms);
      await restart();
    },
    async SIGSTOP(ms) {
      const from = performance.now();
      current().signal("SIGSTOP");
      await sleep(ms);
      current().signal("SIGCONT");
      onThaw({ from, at: performance.now() });
    },
  };
}

/**
 * A node of each kind of cache and the coordinators, as processes, under a workload, with two faults at a time. The nodes
 * drain when they are out of touch, so a client can tell by /ready alone whether the promises cover them. The seed fixes
 * the faults and their lengths; how they interleave with the workload is up to the machine.
 */
export async function runChaos({ seed, faults, coordinators = 1 }) {
  const cdn = await startCdn({ nodes: [], processes: true, agents: { grace: "2s" }, coordinators });
  const work = workload(cdn, seeded(seed + 1), 24);
  const targets = new Map();
  for (const [place, peer] of cdn.peers.entries()) {
    // One that starts while the database is down exits, and its service manager tries again.
    const restart = () => expect.poll(() => peer.start(), { interval: 200 }).toBeUndefined();
    targets.set(
      `coordinator ${place}`,
      processFaults(() => peer.service, cdn.postgres ? restart : peer.start),
    );
  }
  if (cdn.postgres) targets.set("database", databaseFaults(cdn.postgres));
  for (const kind of ["builtin", "nginx", "varnish"].filter((one) => INSTALLED[one])) {
    const wires = await Promise.all(
      cdn.peersFrom(cdn.nodes.length).map(({ url }) => startWire(Number(new URL(url).port))),
    );
    const node = await cdn.addNode(kind, {
      kind,
      coordinator: wires.map(({ port }) => `ws://127.0.0.1:${port}/agents`),
      listen: `127.0.0.1:${await freePort()}`,
      "when-disconnected": "drain",
    });
    await node.startAgentUntilReady();
    targets.set(`${kind} link`, linkFaults(wires));
    targets.set(
      `${kind} agent`,
      processFaults(
        () => node.agent,
        node.startAgent,
        (thaw) => work.history.thaws.push({ node: kind, ...thaw }),
      ),
    );
  }

  const random = seeded(seed);
  const plan = Array.from({ length: faults }, () => {
    const target = random.pick([...targets.keys()]);
    // One in twenty outlasts the grace and the heartbeats, and the coordinators' patience with each other.
    const long = cdn.postgres && target.startsWith("coordinator") ? 8000 : 3500;
    const ms = random.next() < 0.05 ? long : random.next() * 300;
    return { target, fault: random.pick(Object.keys(targets.get(target))), ms };
  });
  const busy = new Map();
  const next = plan.values();
  async function nemesis() {
    for (const step of next) {
      const { target, fault, ms } = step;
      busy.set(
        target,
        Promise.resolve(busy.get(target)).then(async () => {
          step.from = performance.now();
          await targets.get(target)[fault](ms);
          step.to = performance.now();
        }),
      );
      await busy.get(target);
      await sleep(150);
    }
  }

  let over = false;
  async function repeat(pauseMs, step) {
    while (!over) await step().then(() => sleep(pauseMs));
  }
  await Promise.all([
    Promise.all([nemesis(), nemesis()]).finally(() => {
      over = true;
    }),
    ...cdn.nodes.flatMap((node) => [1, 2].map(() => repeat(15, () => work.read(node)))),
    ...[1, 2].map(() => repeat(150, () => work.changeAndRemove())),
    repeat(300, work.warmAndPurgeTitle),
  ]);
  return { plan, history: await work.conclude() };
}
