import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test, vi } from "vitest";
import { describeCaches } from "../harness/caches.js";
import { purgeAndExpire, startForgetfulCdn } from "../harness/pile-up.js";

/** In MB, over all of the service's threads. */
async function memoryInUse({ logged, signal }) {
  const from = logged.length;
  signal("SIGUSR2");
  await sleep(2000);
  const threads = logged.slice(from).filter((line) => line.startsWith("heap "));
  return threads.reduce((sum, line) => sum + Number(line.slice(5)), 0) / 1e6;
}

describeCaches("memory after purges have expired", (cache) => {
  test("is where it was", async () => {
    vi.stubEnv("NODE_OPTIONS", `--require ${fileURLToPath(new URL("./heap-probe.cjs", import.meta.url))}`);
    onTestFinished(() => void vi.unstubAllEnvs());
    const cdn = await startForgetfulCdn(cache, { processes: "all" });
    const rounds = [];
    // The first round compiles the code.
    for (let round = 0; round < 2; round++) {
      await purgeAndExpire(cdn, round);
      await sleep(4000);
      rounds.push([await memoryInUse(cdn.coordinator), await memoryInUse(cdn.nodes[0].agent)]);
    }
    for (const [place, name] of ["coordinator", "agent"].entries()) {
      const [first, last] = rounds.map((round) => round[place]);
      console.log(
        `${cache} ${name}: ${rounds.map((round) => round[place].toFixed(1)).join(", ")} MB; ${(last / first).toFixed(2)}`,
      );
      expect.soft(last / first).toBeLessThan(1.05);
    }
  });
});
