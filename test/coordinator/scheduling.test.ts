import { DateTime } from "luxon";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { startCdn } from "../harness/cdn.js";
import { execution, extension, locations, timeWindow, totals } from "../harness/triggers.js";

const HOUR = 3600;
const purge = (cdn, ...extensions) => cdn.post({ urls: ["/a"], extensions });
const failedWith = (error, cause) => ({
  state: "failed",
  errors: [{ error, description: expect.stringContaining(cause) }],
});
const pendingFor = (reason) => ({ state: "pending", "state-reason": expect.stringContaining(reason) });
const conflict = (detail) => ({ status: 409, json: { detail: expect.stringContaining(detail) } });
const idOf = ({ url }) => url.split("/").at(-1);

/** Sets the wall clock of the coordinator and agents in this process; it then stands still. */
function passSeconds(seconds) {
  vi.setSystemTime(Date.now() + seconds * 1000);
  onTestFinished(() => vi.useRealTimers());
}

describe("time windows", () => {
  const utc = (seconds) => DateTime.now().plus({ seconds }).setZone("UTC-5").toISO();

  test.each([
    ["UNIX", () => timeWindow(HOUR, 2 * HOUR)],
    ["UTC", () => extension("Time-Policy", { "utc-window": { start: utc(HOUR), end: "" } })],
  ])("a trigger with a %s window waits for it, through a restart (rules 3 and 4)", async (_, policy) => {
    const cdn = await startCdn();
    await cdn.warm("/a");
    const trigger = await purge(cdn, policy());
    await cdn.coordinator.close();
    await cdn.startCoordinator();
    passSeconds(HOUR - 60);
    await cdn.run({ urls: ["/other"] });
    expect(await cdn.read(trigger)).toMatchObject(pendingFor("time window"));
    passSeconds(60);
    expect(await cdn.ended(trigger)).toMatchObject({ state: "complete", ...totals(1, 10, 1) });
  });

  test("a window that ends before the start is ereject, and one that ends during the run is eextension (rule 5)", async () => {
    const cdn = await startCdn();
    expect(await purge(cdn, timeWindow(-20, -10))).toMatchObject(failedWith("ereject", "before it could start"));

    const stall = cdn.origin.hold("/slow");
    const extensions = [timeWindow(undefined, HOUR)];
    const running = await cdn.post({ action: "preposition", urls: ["/slow"], extensions });
    const held = await purge(cdn, timeWindow(0, HOUR), execution(0, await purge(cdn, timeWindow(2 * HOUR))));
    await stall.reached;
    passSeconds(HOUR + 1);
    expect(await cdn.ended(running)).toMatchObject({ state: "failed", errors: [{ error: "eextension", extensions }] });
    expect(await cdn.ended(held)).toMatchObject(failedWith("ereject", "before it could start"));
  });

  const ZONES = {
    tokyo: { location: { "time-zone": "Asia/Tokyo" } },
    honolulu: { location: { country: "us", "time-zone": "Pacific/Honolulu" } },
  };
  function localWindow(zone, start, end) {
    const at = (seconds) => DateTime.now().setZone(zone).plus({ seconds }).toISO({ includeOffset: false });
    return extension("time-policy", { "local-time-window": { start: at(start), end: at(end) } });
  }

  test("each node keeps a local window by its own clock, and holds up nothing else meanwhile", async () => {
    const cdn = await startCdn({ nodes: ZONES });
    const honolulu = cdn.node("honolulu");
    await cdn.warm("/a");
    expect(await purge(cdn, localWindow("Asia/Tokyo", HOUR, 2 * HOUR))).toMatchObject(pendingFor("time window"));

    const inHonolulu = locations(["allow", "countrycode", "us"]);
    expect(await purge(cdn, localWindow("Asia/Tokyo", 0, 60), inHonolulu)).toMatchObject(pendingFor("time window"));

    const trigger = await purge(cdn, localWindow("Asia/Tokyo", -60, HOUR / 2));
    await expect
      .poll(() => cdn.read(trigger))
      .toMatchObject({
        state: "active",
        "state-reason": expect.stringContaining("other time zones"),
        ...totals(1, 10, 1),
      });
    expect(await honolulu.get("/a")).toBe("HIT");
    expect(await cdn.run({ action: "preposition", urls: ["/b"] })).toMatchObject({
      state: "complete",
      "total-nodes-count": 2,
    });
    await honolulu.stopAgent();
    await honolulu.startAgentUntilReady();

    await honolulu.stopAgent();
    passSeconds(19 * HOUR);
    await honolulu.startAgentUntilReady();
    expect(await cdn.ended(trigger)).toMatchObject({ state: "complete", ...totals(2, 20, 2) });
  });

  test("a node on which the local window has ended does nothing, and the trigger fails", async () => {
    const cdn = await startCdn({ nodes: ZONES });
    await cdn.warm("/a");
    const trigger = await cdn.ended(await purge(cdn, localWindow("Pacific/Honolulu", -60, HOUR)));
    expect(trigger).toMatchObject({ ...failedWith("eextension", "window ended"), ...totals(1, 10, 1) });
    expect(await cdn.node("tokyo").get("/a")).toBe("HIT");
  });
});

describe("priorities and prerequisites", () => {
  test("a trigger waits for its prerequisites, however they end (rule 6)", async () => {
    const cdn = await startCdn();
    const stall = cdn.origin.hold("/slow");
    const running = await cdn.post({ action: "preposition", urls: ["/slow"] });
    const [cancelled, deleted] = [await purge(cdn, timeWindow(HOUR)), await purge(cdn, timeWindow(HOUR))];
    const dependent = await purge(cdn, execution(0, await cdn.run({ regex: "(" }), running, cancelled, deleted));
    expect(dependent).toMatchObject(pendingFor(idOf(running)));

    const nextChange = cdn.read(dependent, {
      headers: { "if-none-match": (await cdn.api(dependent.url)).headers.etag, prefer: "wait=100" },
    });
    stall.release();
    expect(await nextChange).toMatchObject(pendingFor(idOf(cancelled)));
    await cdn.change(cancelled, { state: "cancelled" });
    await cdn.api(deleted.url, { method: "DELETE" });
    expect(await cdn.ended(dependent)).toMatchObject({ state: "complete" });
  });

  test("an extended collection changes when a member's window starts, though nothing is written", async () => {
    const cdn = await startCdn();
    await purge(cdn, timeWindow(60), execution(0, await purge(cdn, timeWindow(HOUR))));
    const path = "/cit/v2/collections/all?status=extended";
    const headers = { "if-none-match": (await cdn.api(path)).headers.etag };
    passSeconds(60);
    expect((await cdn.api(path, { headers })).json["trigger-objects"][1]).toMatchObject(pendingFor("prerequisite"));
  });

  test("a pending trigger holds back its tenant's lower ones, and no others (rule 7)", async () => {
    const cdn = await startCdn();
    const urgent = await purge(cdn, execution(10), timeWindow(HOUR));
    const lower = await purge(cdn);
    expect(lower).toMatchObject(pendingFor(idOf(urgent)));
    expect(await cdn.run({ urls: ["/a"], extensions: [execution(10)] })).toMatchObject({ state: "complete" });
    expect(await cdn.run({ tenant: "news", pattern: "/*" })).toMatchObject({ state: "complete" });
    expect(await cdn.post({ tenant: "news", pattern: "/*", extensions: [execution(0, urgent)] })).toMatchObject(
      failedWith("eextension", "is not the URL"),
    );
    passSeconds(HOUR);
    expect(await cdn.ended(lower)).toMatchObject({ state: "complete" });
  });

  test("a new trigger is rejected if it would deadlock, or cannot be active as asked (rules 1 and 2)", async () => {
    const cdn = await startCdn();
    const waiting = await purge(cdn, timeWindow(HOUR));
    expect(await purge(cdn, execution(1, waiting))).toMatchObject(failedWith("ereject", "lower priority"));

    const active = (...extensions) => cdn.post({ urls: ["/a"], state: "active", extensions });
    expect(await active(timeWindow(60))).toMatchObject(failedWith("ereject", "before its time window starts"));
    expect(await active(execution(0, waiting))).toMatchObject(failedWith("ereject", "prerequisite"));
    expect(await active(execution(-1))).toMatchObject(failedWith("ereject", "higher priority"));
    expect(await active(timeWindow(-60, 60))).toMatchObject({ state: "active" });
  });

  test("a change is refused if the trigger could then never run (rules 8 to 10), and else takes effect (rule 11)", async () => {
    const cdn = await startCdn();
    const first = await purge(cdn, timeWindow(HOUR));
    const second = await purge(cdn, execution(0, first));
    const third = await purge(cdn, execution(0, second));
    const lowest = await purge(cdn, execution(-5));
    for (const [trigger, cause, ...extensions] of [
      [second, "lower priority", execution(1, first)],
      [first, "would have a higher priority", execution(-1), timeWindow(HOUR)],
      [second, "ends before", execution(0, first), timeWindow(0, 60)],
      [lowest, "ends before", execution(-5), timeWindow(0, 60)],
      [first, "lead back", execution(0, third)],
      [first, "lead back", execution(0, first)],
      [first, "in the past", timeWindow(-20, -10)],
      [third, "is not the URL", execution(0, { url: `${cdn.url}/cit/v2/triggers/${crypto.randomUUID()}` })],
    ]) {
      expect.soft(await cdn.change(trigger, { extensions })).toMatchObject(conflict(cause));
    }
    expect(await cdn.change(first, { extensions: [] })).toMatchObject({ status: 200 });
    for (const trigger of [third, lowest]) expect(await cdn.ended(trigger)).toMatchObject({ state: "complete" });
  });

  test("a pending trigger is activated on request only if it may start (rules 12 to 14)", async () => {
    const cdn = await startCdn({ nodes: [] });
    const first = await purge(cdn, timeWindow(HOUR));
    const activate = (trigger, rest = {}) => cdn.change(trigger, { state: "active", ...rest });
    expect(await activate(first)).toMatchObject(conflict("before its time window"));
    expect(await activate(await purge(cdn, execution(0, first)))).toMatchObject(conflict("prerequisite"));
    expect(await activate(await purge(cdn, execution(-1)))).toMatchObject(conflict("higher priority"));
    expect(await activate(first, { extensions: [timeWindow(-20, -10)] })).toMatchObject(conflict("in the past"));
    expect(await activate(first, { extensions: [timeWindow(0, 60)] })).toMatchObject({
      status: 200,
      json: { state: "active" },
    });
  });
});
