import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { onTestFinished } from "vitest";
import { INSTALLED } from "../harness/caches.js";
import { startCdn } from "../harness/cdn.js";
import { freePort } from "../harness/scratch.js";
import { seeded, workload } from "./workload.js";

/** A loopback proxy whose connections can be cut, or left open and silent. */
async function startWire(port) {
  const sockets = new Set();
  let broken = false;
  const server = createServer((near) => {
    if (broken) return near.destroy();
    const far = connect(port, "127.0.0.1");
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from.setNoDelay());
      from
        .on("error", () => {})
        .on("close", () => sockets.delete(from) && to.destroy())
        .pipe(to);
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const breaking = (how, mend) => async (ms) => {
    broken = true;
    for (const socket of sockets) socket[how]();
    await sleep(ms);
    broken = false;
    for (const socket of sockets) socket[mend]();
  };
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return {
    url: `ws://127.0.0.1:${server.address().port}/agents`,
    cut: breaking("destroy", "resume"),
    silence: breaking("pause", "resume"),
  };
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
 * A node of each kind of cache and a coordinator, as processes, under a workload, with two faults at a time. The nodes
 * drain when they are out of touch, so a client can tell by /ready alone whether the promises cover them. The seed fixes
 * the faults and their lengths; how they interleave with the workload is up to the machine.
 */
export async function runChaos({ seed, faults }) {
  const cdn = await startCdn({ nodes: [], processes: true, agents: { grace: "2s" } });
  const work = workload(cdn, seeded(seed + 1), 24);
  const targets = new Map([["coordinator", processFaults(() => cdn.coordinator, cdn.startCoordinator)]]);
  for (const kind of ["builtin", "nginx", "varnish"].filter((one) => INSTALLED[one])) {
    const { url, ...wire } = await startWire(Number(new URL(cdn.url).port));
    const node = await cdn.addNode(kind, {
      kind,
      coordinator: url,
      listen: `127.0.0.1:${await freePort()}`,
      "when-disconnected": "drain",
    });
    await node.startAgentUntilReady();
    targets.set(`${kind} link`, wire);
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
    // One in twenty outlasts the grace and the heartbeats.
    const ms = random.next() < 0.05 ? 3500 : random.next() * 300;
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
