import { expect, test } from "vitest";
import { isPost, startProxy, startTransit, towards, triggersOf } from "../harness/dcdn.js";
import { totals } from "../harness/triggers.js";

const NODELESS = { nodes: [] };
const PURGE = { urls: ["/a"] };
const SOON = { timeout: 15_000 };

/** A transit CDN whose dCDN answers with `status` until `recover`. */
async function startOutage(status = 503) {
  const bottom = await startTransit(2);
  await bottom.warm("/a");
  const proxy = await startProxy(bottom, () => ({ status }));
  const top = await startTransit(1, [towards(proxy, { "give-up-after": "100ms" })], NODELESS);
  const recover = () => {
    proxy.intercept = (_, pass) => pass();
  };
  return { top, bottom, recover };
}

test.each([503, 502, 401])("a purge that a dCDN missed by %i reaches it later, after a restart too", async (status) => {
  const { top, bottom, recover } = await startOutage(status);
  const purge = await top.post(PURGE);
  expect(await top.ended(purge)).toMatchObject({
    state: "failed",
    "state-reason": expect.stringMatching(/1 dCDN still to catch up$/),
  });
  await top.coordinator.close();
  recover();
  await top.startCoordinator();

  await expect.poll(() => top.read(purge), SOON).toMatchObject(totals(1, "body of /a".length, 1));
  await expect.poll(async () => (await top.read(purge))["state-reason"], SOON).not.toContain("catch up");
  expect(await top.read(purge)).toMatchObject({ state: "failed", errors: [{ error: "ecdn" }] });
  expect(await triggersOf(bottom)).toHaveLength(1);
  expect(await bottom.node("boston").get("/a")).toBe("MISS");
});

test("a preposition neither hangs behind a missed purge nor overtakes it, and a deleted purge is dropped", async () => {
  const { top, bottom, recover } = await startOutage();
  const deleted = await top.post({ urls: ["/b"] });
  await top.run(PURGE);
  await top.ended(deleted);
  await top.api(deleted.url, { method: "DELETE" });
  const preposition = { action: "preposition", ...PURGE };
  expect(await top.run(preposition)).toMatchObject({ state: "failed", errors: [{ error: "ecdn" }] });

  await top.coordinator.close();
  recover();
  await top.startCoordinator();
  expect(await top.run(preposition)).toMatchObject({ state: "complete" });
  expect((await triggersOf(bottom)).map(({ action }) => action)).toEqual(["purge", "preposition"]);
});

const created = (json) => ({ status: 201, headers: { location: "/t/1" }, json });

/** Runs a purge through a transit CDN whose dCDN gives `root` to a GET of its URL, and `answer` to the rest. */
async function purgeAt(root, answer, settings = {}) {
  const dcdn = await startProxy({}, (request) => (!isPost(request) && request.path === "/t" ? root : answer(request)));
  const top = await startTransit(1, [towards(dcdn, settings, "/t")], NODELESS);
  return { dcdn, trigger: await top.run(PURGE) };
}
const INDEX = { status: 200, json: { collections: [] } };
const COLLECTION = { status: 200, json: { triggers: [] } };

test("a dCDN with no root resource needs its edition set, and the error says so", async () => {
  const complete = () => created({ state: "complete" });
  expect((await purgeAt({ status: 405 }, complete)).trigger.errors[0].description).toContain("set the edition");
  expect((await purgeAt({ status: 405 }, complete, { edition: "v2" })).trigger.state).toBe("complete");
});

test("errors fail the trigger even if the dCDN calls it complete", async () => {
  const errors = [{ error: "econtent", description: "one is left", "cdn-id": "AS64509:0" }];
  const { trigger } = await purgeAt(INDEX, () => created({ state: "complete", errors }));
  expect(trigger).toMatchObject({ state: "failed", errors });
});

test("the counts of a dCDN that is lost sight of are a lower bound", async () => {
  const { trigger } = await purgeAt(INDEX, (request) =>
    isPost(request) ? created({ state: "active", "total-objects-count": 3 }) : { status: 404 },
  );
  expect(trigger).toMatchObject({ "total-objects-count": 3, "state-reason": expect.stringContaining("lower bound") });
});

test("an RFC 8007 server that takes the extensions draft for an empty trigger is sent RFC 8007", async () => {
  const { dcdn } = await purgeAt(COLLECTION, ({ json }) =>
    created({ trigger: json.trigger ?? {}, status: "complete" }),
  );
  expect(dcdn.requests.findLast(isPost).json).toMatchObject({ trigger: { type: "purge" } });
});

test("a 500 to the extensions draft names the setting that avoids it", async () => {
  const { trigger } = await purgeAt(COLLECTION, () => ({ status: 500 }), { "give-up-after": "1ms" });
  expect(trigger.errors[0].description).toContain("set the edition to rfc8007");
});
