import { readFileSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import { expect, test } from "vitest";
import { Store } from "../../dist/coordinator/store/store.js";
import { scratchFolder } from "../harness/scratch.js";

test("a store that is in use, from a newer release, or another program's is refused untouched", async () => {
  const file = join(scratchFolder(), "store.db");
  const store = await Store.open(file);
  await expect(Store.open(file)).rejects.toThrow("another coordinator is using it");
  await store.close();

  for (const [change, refusal] of [
    ["INSERT INTO migrations VALUES (99, 0)", "format 99, from a newer release"],
    ["DROP TABLE migrations", "another program's database"],
  ]) {
    new Database(file).exec(change).close();
    const before = readFileSync(file);
    await expect(Store.open(file)).rejects.toThrow(refusal);
    expect(readFileSync(file).equals(before)).toBe(true);
  }
});

test("a write that fails takes none of the others in its transaction with it, and leaves no gap in the log", async () => {
  const store = await Store.open(join(scratchFolder(), "store.db"));
  const announced = [];
  store.on("job", ({ position }) => announced.push(position));
  const append = (tx) => tx.jobs.append({ trigger: 1, tenant: "t", lane: "quick", spec: null }, () => "{}");
  const failing = (tx) => append(tx).then(() => Promise.reject(new Error("no")));

  const outcomes = await Promise.allSettled([append, failing, append].map((work) => store.write(work)));
  expect(outcomes.map(({ value }) => value)).toEqual([1, undefined, 2]);
  expect(announced).toEqual([1, 2]);
  await store.close();
});
