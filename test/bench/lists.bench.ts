import { expect, test } from "vitest";
import { startCdn } from "../harness/cdn.js";
import { published } from "../harness/triggers.js";
import { alternating, peakResident, timed } from "./measure.js";

const path = (number) => `/catalogue/title-${number % 997}/1080p/segment-${number}.m4s`;
const HELD_ONE_IN = 500;

test("a text list of 1,000,000 URLs against one of 100,000, purged on three nodes", async () => {
  const cdn = await startCdn({ nodes: ["boston", "denver", "paris"], processes: true });
  const purging = (count) => {
    const list = Buffer.from(Array.from({ length: count }, (_, number) => `${published(path(number))}\n`).join(""));
    cdn.origin.files[`/${count}.txt`] = (_, response) => response.end(list);
    const held = Array.from({ length: count / HELD_ONE_IN }, (_, number) => path(number * HELD_ONE_IN));
    return async () => {
      await cdn.run({ action: "preposition", urls: held });
      const expected = { state: "complete", "total-objects-count": 3 * held.length };
      return timed(async () => expect(await cdn.run({ lists: { [`/${count}.txt`]: "text" } })).toMatchObject(expected));
    };
  };

  const [short, long] = await alternating(3, purging(100_000), purging(1_000_000));
  const resident = peakResident(cdn.coordinator.pid);
  console.log(
    `100,000: ${short.toFixed(0)} ms; 1,000,000: ${long.toFixed(0)} ms; ratio ${(long / short).toFixed(1)}; coordinator ${resident} MB`,
  );
  expect.soft(long / short).toBeLessThanOrEqual(12);
  expect.soft(resident).toBeLessThan(400);
});
