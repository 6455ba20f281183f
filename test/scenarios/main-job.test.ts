import { expect, test } from "vitest";
import { describeCaches } from "../harness/caches.js";
import { startCdn } from "../harness/cdn.js";
import { FFMPEG, packageTitle, play } from "../harness/ffmpeg.js";
import { HOST, locations, totals } from "../harness/triggers.js";

const PLACES = {
  boston: { location: { country: "us", subdivision: "us-ma" } },
  denver: { location: { country: "us", subdivision: "us-co" } },
  paris: { location: { country: "fr" } },
};

describeCaches("the main job", (cache) => {
  test.skipIf(!FFMPEG).each(["HLS in MPEG-TS", "DASH with a timeline"])(
    "a title in %s is warmed, invalidated and purged",
    async (packaging) => {
      const { files, entry, type } = await packageTitle(packaging);
      const cdn = await startCdn({ cache, nodes: PLACES, files, processes: true });
      const lists = { [entry]: type };
      const paths = Object.keys(files).sort();
      const bytes = Object.values(files).reduce((sum, body) => sum + body.length, 0);
      const packets = await play(cdn.origin.url + entry, HOST);
      expect(packets).toBeGreaterThan(500);

      const preposition = await cdn.run({ action: "preposition", lists });
      const held = totals(3 * paths.length, 3 * bytes, 3);
      const expectHeld = async (expected) => {
        if (cache !== "varnish") return expect(cdn.onDisk()).toEqual(expected);
        const counted = async () =>
          (await Promise.all(cdn.nodes.map((node) => node.cache.counter("n_object")))).reduce((a, b) => a + b);
        await expect.poll(counted).toBe(expected["total-objects-count"]);
      };
      await expectHeld(held);
      expect(preposition).toMatchObject({ state: "complete", ...held });
      cdn.origin.takeRequests();
      for (const node of cdn.nodes) expect(await play(node.cache.url + entry, HOST)).toBe(packets);
      expect(cdn.origin.takeRequests()).toEqual([]);

      expect(await cdn.run({ action: "invalidate", lists })).toMatchObject({ state: "complete", ...held });
      cdn.origin.takeRequests();
      for (const node of cdn.nodes) {
        expect(await play(node.cache.url + entry, HOST)).toBe(packets);
        const asked = cdn.origin.takeRequests();
        expect(asked.filter(({ conditional }) => !conditional)).toEqual([]);
        expect(asked.map(({ url }) => url).sort()).toEqual(paths);
      }

      await expectHeld(held);
      const purge = await cdn.run({ action: "purge", lists });
      expect(purge).toMatchObject({ state: "complete", ...held });
      await expectHeld(totals(0, 0, 0));
      expect(await cdn.perNode(purge)).toEqual(
        Object.keys(PLACES).map((name) => ({
          "node-id": name,
          state: "complete",
          "objects-count": paths.length,
          "objects-size": bytes,
        })),
      );
    },
  );

  test("nodes that the location policy denies are untouched, and report skipped", async () => {
    const cdn = await startCdn({ cache, nodes: PLACES });
    const extensions = [locations(["deny", "subdivisioncode", "us-ma"], ["allow", "countrycode", "US"])];
    const states = async (trigger) => (await cdn.perNode(trigger)).map(({ state }) => state);
    const answers = (path) => Promise.all(cdn.nodes.map((node) => node.get(path)));

    for (const [action, inDenver, elsewhere] of [
      ["preposition", "HIT", "MISS"],
      ["invalidate", "REVALIDATED", "HIT"],
      ["purge", "MISS", "HIT"],
    ]) {
      const trigger = await cdn.run({ action, urls: ["/a"], extensions });
      expect(trigger).toMatchObject({ state: "complete", ...totals(1, "body of /a".length, 1) });
      expect(await states(trigger)).toEqual(["skipped", "complete", "skipped"]);
      expect(await answers("/a")).toEqual([elsewhere, inDenver, elsewhere]);
    }

    const nowhere = await cdn.run({ urls: ["/a"], extensions: [locations()] });
    expect(nowhere).toMatchObject({
      state: "complete",
      "state-reason": expect.stringContaining("location policy denies every node"),
    });
  });

  test("the operator sees each node's place and contents", async () => {
    const cdn = await startCdn({ cache, nodes: { paris: PLACES.paris } });
    await cdn.warm("/a", "/bb");
    const paris = { "node-id": "paris", connected: true, ready: true, location: { country: "fr" }, cache };
    await expect
      .poll(() => cdn.operator("/api/nodes"))
      .toMatchObject({ nodes: [{ ...paris, "objects-count": 2, "objects-size": 21 }] });
    await cdn.node("paris").stopAgent();
    await expect
      .poll(() => cdn.operator("/api/nodes"))
      .toMatchObject({ nodes: [{ connected: false, ready: false, "objects-count": 2 }] });
  });
});
