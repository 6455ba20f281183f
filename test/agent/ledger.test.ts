import { join } from "node:path";
import Database from "better-sqlite3";
import { expect, test } from "vitest";
import { openDatabase } from "../../dist/agent/database.js";
import { LEDGER_FORMAT, Ledger } from "../../dist/agent/index/ledger.js";
import { TriggerCounts } from "../../dist/agent/index/trigger-counts.js";
import { scratchFolder } from "../harness/scratch.js";

const openLedgerFile = (file) => openDatabase(file, LEDGER_FORMAT);
const job = { position: 7, tenant: "studio", action: "invalidate", hosts: [], selectors: [] };
const row = (id) => ({ host: "h", path: `/${id}`, query: "", id, size: 10, partOf: null });
const ids = (rows) => rows.map(({ id }) => id);

test("after each crash a job redoes only what may not have reached the cache, and counts nothing twice", () => {
  const file = join(scratchFolder(), "agent.db");
  let ledger: Ledger;
  const restart = () => {
    ledger?.db.close();
    ledger = new Ledger(openLedgerFile(file));
    return ledger.open(job);
  };

  restart();
  ledger.claim(7, [row("done")]);
  ledger.confirm(7);
  ledger.claim(7, [row("doubtful")]);

  restart();
  expect(ids(ledger.claim(7, [row("done"), row("new")]))).toEqual(["new"]);
  ledger.confirm(7);

  restart();
  expect(ids(ledger.claim(7, ["done", "new", "doubtful", "doubtful"].map(row)))).toEqual(["doubtful"]);
  const result = ledger.finish(7, {});
  expect(result).toMatchObject({ objects: 3, bytes: 30 });
  expect(restart()).toEqual(result);

  ledger.forgetThrough(7);
  expect(ledger.db.prepare("SELECT (SELECT count(*) FROM jobs) + (SELECT count(*) FROM claims)").pluck().get()).toBe(0);
  expect(ledger.facts.read().position).toBe(7);
  ledger.db.close();
});

test("data from a newer release, or in use by another agent, is refused", () => {
  const file = join(scratchFolder(), "agent.db");
  const open = openLedgerFile(file);
  expect(() => openLedgerFile(file)).toThrow("another agent is using it");
  open.close();
  new Database(file).exec("PRAGMA user_version = 99").close();
  expect(() => openLedgerFile(file)).toThrow("format 99, from a newer release");
});

test("a machine that goes down under a running agent calls for a reset, and one that is shut down in order does not", () => {
  const file = join(scratchFolder(), "agent.db");
  const resets = [
    ["first", "killed"],
    ["first", "stopped"],
    ["second", "killed"],
    ["third", "stopped"],
  ].map(([boot, end]) => {
    const ledger = new Ledger(openLedgerFile(file));
    ledger.facts.noticePowerCut(boot, false);
    ledger.facts.startRun(boot);
    const { reset } = ledger.facts.read();
    if (end === "stopped") ledger.facts.endRun();
    ledger.db.close();
    return reset;
  });
  expect(resets).toEqual([undefined, undefined, undefined, expect.stringContaining("went down")]);
});

test("a job that claims all at once counts each object once, however often it is cut short", () => {
  const file = join(scratchFolder(), "agent.db");
  const slice = (id) => ({ ...row(id), path: "/film", partOf: "" });
  const runs = [
    [
      [row("a"), row("a"), slice("0")],
      ["a", "0"],
    ],
    [
      [slice("0"), slice("1"), row("b")],
      ["0", "1", "b"],
    ],
    [[row("b")], ["b"]],
  ];
  for (const [rows, acted] of runs) {
    const ledger = new Ledger(openLedgerFile(file));
    expect(ids(ledger.openWith(job, rows))).toEqual(acted);
    ledger.db.close();
  }
  const ledger = new Ledger(openLedgerFile(file));
  expect(ledger.finish(7, {})).toMatchObject({ objects: 3, bytes: 40 });
  ledger.db.close();
});

test("a job that was finished at once keeps its result, and acts on nothing when it comes again", () => {
  const file = join(scratchFolder(), "agent.db");
  const purge = { ...job, action: "purge" };
  const result = { outcome: "done", objects: 2, bytes: 20, failures: [], lowerBound: true };
  const first = new Ledger(openLedgerFile(file));
  expect(ids(first.openWith(purge, [row("a"), row("b")]))).toEqual(["a", "b"]);
  expect(first.counted().size).toBe(2);
  expect([JSON.parse(first.finishOnce(7, { lowerBound: true })), first.counted().size]).toEqual([result, 0]);
  first.db.close();

  const second = new Ledger(openLedgerFile(file));
  expect(second.openWith(purge, [row("a")])).toBeUndefined();
  expect([JSON.parse(second.finishOnce(7, {})), second.counted().size]).toEqual([result, 0]);
  second.db.close();
});

test("a ledger of format 1 opens whole, with its results and its claims", () => {
  const file = join(scratchFolder(), "agent.db");
  const old = new Ledger(openDatabase(file, LEDGER_FORMAT.slice(0, 1)));
  const { instance } = old.facts.read();
  old.open(job);
  old.claim(7, [row("done")]);
  old.confirm(7);
  old.db.close();

  const ledger = new Ledger(openLedgerFile(file));
  ledger.open(job);
  const counted = new TriggerCounts(ledger.db).of("trigger");
  expect(ids(ledger.claim(7, [row("done"), row("new")], counted))).toEqual(["new"]);
  expect([ledger.facts.read().instance, ledger.finish(7, {}).objects]).toEqual([instance, 2]);
  ledger.db.close();
});
