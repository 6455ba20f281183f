// The store's contract, on both databases.
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import { describe, expect, onTestFinished, test } from "vitest";
import { sweep } from "../../dist/coordinator/scheduler/retention.js";
import { newTrigger } from "../../dist/coordinator/store/new-trigger.js";
import { emptyResult } from "../../dist/coordinator/store/results.js";
import { Store } from "../../dist/coordinator/store/store.js";
import { parseUrl } from "../../dist/shared/match/url.js";
import { startPostgres } from "../harness/postgres.js";
import { run } from "../harness/processes.js";
import { scratchFolder } from "../harness/scratch.js";

const DATABASES = {
  SQLite() {
    const location = join(scratchFolder(), "store.db");
    return {
      location,
      exec: (sql) => new Database(location).exec(sql).close(),
      dump: () => readFileSync(location, "hex"),
    };
  },
  async PostgreSQL() {
    const { url, query, program } = await startPostgres();
    const dump = async () => (await run(program("pg_dump"), [url])).stdout.replace(/^\\(un)?restrict .*/gm, "");
    return { location: url, exec: query, dump };
  },
};

async function add(tx, fields = {}) {
  const blank = newTrigger({ tenant: "t", edition: "v2", action: "purge", labels: [] });
  return tx.triggers.insert(await tx.triggers.identify({ ...blank, ...fields }), { specs: [] });
}

const append = (tx, trigger = 1) => tx.jobs.append({ trigger, tenant: "t", lane: "quick", spec: null }, () => "{}");

async function collect(pieces) {
  const all = [];
  for await (const piece of pieces) all.push(...JSON.parse(`[${piece}]`));
  return all;
}

test("a SQLite store that is in use is refused", async () => {
  const { location } = DATABASES.SQLite();
  const store = await Store.open(location);
  await expect(Store.open(location)).rejects.toThrow("another coordinator is using it");
  await store.close();
});

describe.each(Object.keys(DATABASES))("a store on %s", (name) => {
  async function open() {
    const store = await Store.open((await DATABASES[name]()).location);
    onTestFinished(() => store.close());
    return store;
  }

  test("one from a newer release, or another program's, is refused untouched", async () => {
    const { location, exec, dump } = await DATABASES[name]();
    await (await Store.open(location)).close();
    for (const [change, refusal] of [
      ["INSERT INTO migrations VALUES (99, 0)", "format 99, from a newer release"],
      ["DROP TABLE migrations", "another program's database"],
    ]) {
      await exec(change);
      const before = await dump();
      expect(before.length).toBeGreaterThan(1000);
      await expect(Store.open(location)).rejects.toThrow(refusal);
      expect((await dump()) === before).toBe(true);
    }
  });

  test("a write that fails takes none of the others in its transaction with it, and leaves no gap in the log", async () => {
    const store = await open();
    const announced = [];
    store.on("job", ({ position }) => announced.push(position));
    const failing = (tx) => append(tx).then(() => Promise.reject(new Error("no")));
    const breaking = (tx) =>
      append(tx).then(() => tx.db.insertInto("counters").values({ name: "position", value: 0 }).execute());

    const outcomes = await Promise.allSettled([append, failing, breaking, append].map((work) => store.write(work)));
    expect(outcomes.map(({ value }) => value)).toEqual([1, undefined, undefined, 2]);
    expect(announced).toEqual([1, 2]);
  });

  test("a transaction sees what the earlier ones have left, and nothing of one that has failed", async () => {
    const store = await open();
    const running = await store.write((tx) => add(tx, { state: "active", isQuick: true }));
    const seenBy = async (tx) => ({
      triggers: (await tx.triggers.get([1, 2, 3])).map(({ seq, state }) => `${seq} ${state}`),
      results: [...(await tx.results.of([1])).get(1).keys()],
      unfinished: await tx.collections.unfinished("t"),
      pending: (await tx.queue.top("t"))?.trigger,
      last: await tx.counters.last("trigger"),
    });
    const before = { triggers: ["1 active"], results: [], unfinished: 1, pending: undefined, last: 1 };
    const change = async (tx) => {
      await tx.results.save([emptyResult(1, "boston")]);
      await tx.triggers.update(running, { ...running, state: "complete" });
      await add(tx);
      await add(tx, { state: "active", isQuick: true });
    };
    expect(await store.write(seenBy)).toEqual(before);

    await expect(store.write((tx) => change(tx).then(() => Promise.reject(new Error("no"))))).rejects.toThrow("no");
    expect(await store.write(seenBy)).toEqual(before);

    await store.write(change);
    const triggers = ["1 complete", "2 pending", "3 active"];
    for (const seen of [await store.write(seenBy), await seenBy(store.read)])
      expect(seen).toEqual({ triggers, results: ["boston"], unfinished: 2, pending: 2, last: 3 });
  });

  test("any text, long URLs and large numbers are kept, and text sorts by its bytes", async () => {
    const store = await open();
    const { read } = store;
    const labels = ["B=1", "a-b=1", "a=1", "a_b=1", "b=1"];
    const long = `https://a.example/${randomBytes(4000).toString("hex")}`;
    const urls = [`${long}1`, `${long}2`];
    const trigger = await store.write(async (tx) => {
      const added = await add(tx, { labels: labels.toReversed(), action: "'?\0 $1 \ud800 é" });
      await tx.results.save([{ ...emptyResult(added.seq, "n"), bytes: 2 ** 50, fault: "a\0b" }]);
      await tx.metadata.save(
        "t",
        urls.map((url) => ({ url })),
        [],
      );
      await tx.metadata.save("t", [], [urls[0]]);
      expect(
        await tx.objects.addFailed(
          added.seq,
          0,
          [...urls, urls[0]].map((url) => ({ url: parseUrl(url) })),
        ),
      ).toBe(2);
      return added;
    });
    expect(await read.triggers.find(trigger.id)).toEqual(trigger);
    expect(await read.triggers.find("\0")).toBeUndefined();
    expect(await read.collections.labels("t", "", 10)).toEqual(labels);
    expect((await read.results.of([1])).get(1).get("n")).toMatchObject({
      bytes: 2 ** 50,
      fault: expect.stringMatching(/^a.b$/),
    });
    expect(await read.metadata.documents("t")).toEqual([{ url: urls[1] }]);
    expect((await collect(read.objects.failed(1, 0))).map(({ href }) => href).sort()).toEqual(urls);
    expect(
      await read.listing.newest({ tenants: ["t"], label: "a=1", state: "pending", before: 1e30, limit: 5 }),
    ).toEqual([1]);
    expect([...(await read.listing.smallDocuments([1], 100))]).toEqual([[1, { specs: [] }]]);
  });

  test("the queue gives what may start: by priority, after prerequisites, and within windows", async () => {
    const store = await open();
    const schedule = (fields) => ({ schedule: { priority: 0, window: {}, prerequisites: [], ...fields } });
    const first = await store.write((tx) => add(tx, schedule({ priority: 5 })));
    await store.write(async (tx) => {
      await add(tx, schedule({ prerequisites: [first.id] }));
      await add(tx, schedule({ window: { start: 4e12, end: 5e12 } }));
    });
    const { queue } = store.read;
    expect([await queue.due("t", 1.5, 10), await queue.dependants(1)]).toEqual([[1], [2]]);
    const active = await store.write((tx) => tx.triggers.update(first, { ...first, state: "active" }));
    expect(await queue.due("t", 1, 10)).toEqual([]);
    await store.write((tx) => tx.triggers.update(active, { ...active, state: "complete" }));
    expect(await Promise.all([1, 4e12, 5e12].map((now) => queue.due("t", now, 10)))).toEqual([[2], [2, 3], [3]]);
  });

  test("a node owes the jobs that it has not reported, until they have expired from the log", async () => {
    const store = await open();
    await store.write(async (tx) => {
      for (const state of ["active", "complete", "complete"]) {
        const { seq } = await add(tx, { state, mtime: 1 });
        for (const _ of [1, 2]) await append(tx, seq);
      }
      await tx.results.save([
        { ...emptyResult(1, "n"), position: 1 },
        { ...emptyResult(2, "n"), behind: 1 },
      ]);
    });
    const owed = async (node) => (await store.read.jobs.owed(node, 0, 6, 10)).map(({ position }) => position);
    expect([await owed("n"), await owed("new")]).toEqual([
      [2, 3, 4],
      [1, 2],
    ]);
    await sweep(store, { members: new Map() }, { triggersMs: 0.25, manifestsMs: 0, logMs: 0 });
    expect(await owed("n")).toEqual([2]);
    expect(await store.read.triggers.members("t", {}, 0, 10)).toMatchObject([{ seq: 1 }]);
  });

  test("an epoch holds the positions up to the next one's start", async () => {
    const store = await open();
    const begin = () => store.write(async (tx) => [await tx.jobs.beginEpoch(), await append(tx)]);
    const [[first], [second]] = [await begin(), await begin()];
    const asked = [
      [first, 1],
      [first, 2],
      [second, 2],
      [second, 3],
      ["other", 0],
    ];
    expect(await Promise.all(asked.map((one) => store.read.jobs.includes(...one)))).toEqual([
      true,
      false,
      true,
      false,
      false,
    ]);
  });
});
