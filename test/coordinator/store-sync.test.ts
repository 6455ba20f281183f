// When a SQLite store's commits reach the disk.
import fs, { statSync } from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { sql } from "kysely";
import { expect, onTestFinished, test, vi } from "vitest";
import { Store } from "../../dist/coordinator/store/store.js";
import { scratchFolder } from "../harness/scratch.js";

const FULL = 2;

async function open() {
  const file = join(scratchFolder(), "store.db");
  const store = await Store.open(file);
  const fsync = vi.spyOn(fs, "fsyncSync");
  syncBuiltinESMExports();
  onTestFinished(() => {
    fsync.mockRestore();
    syncBuiltinESMExports();
    return store.close();
  });
  return { file, store, fsync };
}

/** Writes something, and gives whether SQLite itself syncs the commit. */
async function count(tx) {
  await tx.counters.next("trigger");
  return (await sql`PRAGMA synchronous`.execute(tx.db)).rows[0].synchronous === FULL;
}

test("only a transaction whose writes all allow it is answered before its sync, which follows at once", async () => {
  const { store, fsync } = await open();
  expect(await store.write(count)).toBe(true);

  expect(await store.write(count, { maySyncLast: true })).toBe(false);
  expect(fsync).toHaveBeenCalledTimes(0);
  await new Promise((resolve) => process.nextTick(resolve));
  expect(fsync).toHaveBeenCalledTimes(1);

  expect(await Promise.all([store.write(count, { maySyncLast: true }), store.write(count)])).toEqual([true, true]);
});

test("after a sync has failed, nothing more is added to that write-ahead log", async () => {
  const { file, store, fsync } = await open();
  for (let number = 0; number < 20; number++) await store.write(count);
  const before = statSync(`${file}-wal`).size;
  fsync.mockImplementationOnce(() => {
    throw new Error("EIO");
  });
  await store.write(count, { maySyncLast: true });
  await nextTurn();

  await store.write(count);
  expect(statSync(`${file}-wal`).size).toBeLessThan(before / 10);
  expect(await store.read.counters.last("trigger")).toBe(22);
});
