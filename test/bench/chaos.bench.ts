import { expect, test } from "vitest";
import { check, constrainedReads, staleness } from "../chaos/checker.js";
import { runChaos } from "../chaos/run.js";

const [seed, faults] = [Number(process.env.CHAOS_SEED ?? 1), Number(process.env.CHAOS_FAULTS ?? 1000)];

test(`the promises hold through ${faults} faults, with 100 ms for a fetch that was in flight`, async () => {
  const { plan, history } = await runChaos({ seed, faults });
  const tally = (names) =>
    [...new Set(names)]
      .sort()
      .map((name) => `${names.filter((one) => one === name).length} ${name}`)
      .join(", ");
  const late = staleness(history).map(({ lateMs }) => lateMs);
  console.log(`seed ${seed}; faults: ${tally(plan.map(({ fault }) => fault))}`);
  console.log(`triggers: ${history.accepted.length}, of which ${2 * history.titles.length} with known counts`);
  console.log(
    `reads of a ready node after a complete removal: ${tally(constrainedReads(history).map(({ node }) => node))}`,
  );
  console.log(
    `of an old body in flight: ${late.length}, the latest ${Math.round(Math.max(0, ...late))} ms after it landed`,
  );
  expect(check(history, 100)).toEqual([]);
});
