import { Pool } from "undici";
import { expect, onTestFinished, test } from "vitest";
import { startCdn, TOKENS } from "../harness/cdn.js";
import { MEDIA_TYPE, timeWindow, triggerOf } from "../harness/triggers.js";
import { alternating, median, timed } from "./measure.js";

/** A coordinator with this many triggers, a tenth of them pending and the rest complete, made through its API. */
async function filled(count) {
  const cdn = await startCdn({ processes: true });
  const pool = new Pool(cdn.url, { connections: 64 });
  onTestFinished(() => pool.close());
  async function send(path, status, headers = {}, json = undefined) {
    const all = { authorization: `Bearer ${TOKENS.studio}`, "content-type": MEDIA_TYPE, ...headers };
    const response = await pool.request({
      path,
      method: json ? "POST" : "GET",
      headers: all,
      body: json && JSON.stringify(json),
    });
    await response.body.arrayBuffer();
    expect(response.statusCode).toBe(status);
    return response.headers;
  }
  const create = (short, headers = {}) =>
    send("/cit/v2", 201, headers, triggerOf({ urls: ["/a"], labels: ["kind=bench"], ...short }));

  const paths = [];
  const numbers = Array(count).keys();
  const filler = async () => {
    for (const number of numbers) {
      const { location } = await (number % 10
        ? create({}, { prefer: "wait=60" })
        : create({ extensions: [timeWindow(86_400 + number)] }));
      paths.push(new URL(location).pathname);
    }
  };
  await Promise.all(Array.from({ length: 64 }, filler));
  expect((await cdn.api("/cit/v2/collections/state/pending")).json["trigger-urls"]).toHaveLength(count / 10);

  const each = async (work, after = async () => {}) => {
    const times = [];
    for (let turn = 0; turn < 100; turn++) {
      let result: unknown;
      times.push(
        await timed(async () => {
          result = await work();
        }),
      );
      await after(result);
    }
    return median(times);
  };
  // Each new trigger is deleted again, so that the store keeps its size.
  const remove = ({ location }) => cdn.api(location, { method: "DELETE" });
  const pending = "/cit/v2/collections/state/pending";
  return {
    "create one that starts": () => each(() => create({}), remove),
    "create one that is pending": () => each(() => create({ extensions: [timeWindow(3600)] }), remove),
    "read one": () => each(() => send(paths[Math.floor(Math.random() * count)], 200)),
    "304 on a collection": async () => {
      const { etag } = await send(pending, 200);
      return each(() => send(pending, 304, { "if-none-match": etag }));
    },
  };
}

test("requests with 100,000 stored triggers, against the same with 100", async () => {
  const [small, large] = [await filled(100), await filled(100_000)];
  for (const work of Object.keys(small)) {
    // So that the coordinator that has had fewer requests is not slower for want of compiling.
    for (let round = 0; round < 10; round++) await small[work]();
    const [few, many] = await alternating(7, small[work], large[work]);
    console.log(
      `${work}: ${few.toFixed(2)} ms with 100; ${many.toFixed(2)} ms with 100,000; ratio ${(many / few).toFixed(2)}`,
    );
    expect.soft(many / few, work).toBeLessThanOrEqual(2);
  }
});
