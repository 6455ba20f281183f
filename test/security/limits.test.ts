import { once } from "node:events";
import { connect } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { startCdn, TOKENS } from "../harness/cdn.js";
import { ask } from "../harness/http.js";
import { connectByHand } from "../harness/link.js";
import { LONG } from "../harness/scratch.js";
import { extension, MEDIA_TYPE, published, spec, timeWindow, triggerOf } from "../harness/triggers.js";

const SMALL_HEAP = { processes: true, nodeFlags: ["--max-old-space-size=256"] };
const HEADERS = { authorization: `Bearer ${TOKENS.studio}`, "content-type": MEDIA_TYPE };
const many = (count, make) => Array.from({ length: count }, (_, number) => make(number));
const purge = (short) => JSON.stringify(triggerOf({ urls: ["/a"], ...short }));
const post = (cdn, body, headers = {}) =>
  ask(cdn.url, "/cit/v2", { method: "POST", body, headers: { ...HEADERS, ...headers } });

async function expectNeighbourServed(cdn) {
  await cdn.nodes[0].get("/a", { host: "other.example.net" });
  expect(await cdn.run({ tenant: "news", urls: ["https://other.example.net/a"] })).toMatchObject({
    state: "complete",
    "total-objects-count": 1,
  });
}

/** Sends text on a connection of its own. `answer` is all that has come back when that is closed. */
function sendRaw(cdn, text) {
  const socket = connect(Number(new URL(cdn.url).port), "127.0.0.1");
  onTestFinished(() => void socket.destroy());
  socket.on("error", () => {}).write(text);
  const answer = async () => {
    let received = "";
    socket.on("data", (data) => {
      received += data.toString("latin1");
    });
    if (!socket.closed) await once(socket, "close").catch(() => {});
    return received;
  };
  return { socket, answer };
}

const head = (line, more = "") =>
  `${line} HTTP/1.1\r\nHost: x\r\nAuthorization: ${HEADERS.authorization}\r\nContent-Type: ${MEDIA_TYPE}\r\n${more}\r\n`;

test("with the default limits and a 256 MB heap, what is past each is refused by name, and what is just within runs", async () => {
  const cdn = await startCdn(SMALL_HEAP);
  const urls = (count, length = 0) =>
    spec("urls", { urls: many(count, (number) => published(`/${number}`).padEnd(length, "x")) });
  const regexes = (count, regex) => many(count, () => spec("uri-regex-match", { regex }));
  const cases = [
    [413, "max-body-size", () => "{}", { "content-length": 2 ** 24 + 1 }],
    [400, "max-nesting", () => "[".repeat(16e6)],
    [413, "max-json-values", () => `{"a":[${many(50, () => `[${"{},".repeat(99_000)}{}]`)}]}`],
    [413, "max-specs", () => purge({ specs: regexes(10_000, "a") })],
    [413, "max-extensions", () => purge({ extensions: many(65, () => extension("x", {})) })],
    [413, "max-labels", () => purge({ labels: many(1001, (number) => `a=${number}`) })],
    [413, "max-urls", () => purge({ specs: [urls(100_001)] })],
    [413, "max-urls", () => purge({ specs: [urls(60_000), urls(60_000)] })],
    [201, "max-url-length", () => purge({ specs: [urls(900, 16_385)] })],
    [201, "max-regex-length", () => purge({ regex: "a".repeat(1e6) })],
    [201, "max-search-size", () => purge({ specs: regexes(9000, "[a-z]{1000}") })],
  ];
  for (const [status, limit, body, headers] of cases) {
    const [answer] = await Promise.all([post(cdn, body(), headers), expectNeighbourServed(cdn)]);
    expect([answer.status, answer.json.detail ?? answer.json["state-reason"]]).toEqual([
      status,
      expect.stringContaining(`limits.${limit}`),
    ]);
  }

  const with2014Base = JSON.stringify({
    trigger: { type: "purge", base: published(`${"/".padEnd(16_000, "x")}/`), "content.urls": many(99_000, String) },
  });
  const old = {
    method: "POST",
    body: with2014Base,
    headers: { ...HEADERS, "content-type": "application/cdni.ci.TriggerRequest+json" },
  };
  expect(await ask(cdn.url, "/cit/v1", old)).toMatchObject({
    status: 400,
    json: { detail: expect.stringContaining("base:") },
  });

  const largest = await post(cdn, purge({ specs: [urls(99_999, 160)] }), { prefer: "wait=100" });
  expect(largest.json.state).toBe("complete");
  const allWrong = await post(cdn, purge({ specs: many(4, () => spec("urls", { urls: many(99_000, () => "x") })) }));
  expect(allWrong.json.state).toBe("failed");
  // Each of these errors repeats the specs, which makes an answer larger than the heap.
  const body = purge({ specs: [urls(500, 16_000)], extensions: many(40, () => extension("x", {})) });
  const { socket } = sendRaw(
    cdn,
    head("POST /cit/v2", `Connection: close\r\nContent-Length: ${body.length}\r\n`) + body,
  );
  let bytes = 0;
  for await (const chunk of socket) bytes += chunk.length;
  expect(bytes).toBeGreaterThan(40 * 8e6);

  const peer = await connectByHand(cdn);
  peer.socket.send(" ".repeat(4 * 2 ** 20 + 1));
  expect(await peer.closed).toMatchObject({ code: 1009 });
  expect(cdn.coordinator.logged.join()).not.toContain('"level":"error"');
});

test.runIf(LONG)(
  "many reads and changes of the largest trigger, and an index of 200,000 labels, fit the heap too",
  async () => {
    const cdn = await startCdn(SMALL_HEAP);
    const urls = many(99_000, (number) => `/${number}`.padEnd(130, "x"));
    const { headers } = await post(cdn, purge({ urls, extensions: [timeWindow(999)] }));
    const read = (path) => ask(cdn.url, path, { headers: HEADERS }).then(({ status }) => status);
    const change = () =>
      ask(cdn.url, new URL(headers.location).pathname, {
        method: "POST",
        headers: HEADERS,
        body: '{"labels":["a=1"]}',
      });
    const reads = many(8, () => read("/cit/v2/collections/all?status=extended"));
    const changes = many(3, async () => (await change()).status);
    await expectNeighbourServed(cdn);
    expect(await Promise.all([...reads, ...changes])).toEqual(Array(11).fill(200));

    for (let round = 0; round < 200; round++)
      await post(
        cdn,
        purge({ labels: many(1000, (number) => `${`k${round}`.padEnd(60, "x")}=${`${number}`.padEnd(60, "y")}`) }),
      );
    expect((await ask(cdn.url, "/cit/v2", { headers: HEADERS })).json.collections).toHaveLength(8 + 1 + 200_000);
  },
);

test("a tenant that is over its share gets 429, and another is served", async () => {
  const cdn = await startCdn({
    ...SMALL_HEAP,
    settings: { limits: { "max-unfinished": 3, "max-waiting": 2, "max-body-size": "1MB" } },
  });
  const refusal = (limit) => ({
    status: 429,
    headers: { "retry-after": expect.any(String) },
    json: { detail: expect.stringContaining(limit) },
  });
  const later = purge({ extensions: [timeWindow(999)] });
  const answers = await Promise.all(many(5, () => post(cdn, later)));
  expect(answers.sort((a, b) => a.status - b.status)).toMatchObject([
    ...many(3, () => ({ status: 201 })),
    ...many(2, () => refusal("max-unfinished")),
  ]);

  const path = new URL(answers[0].headers.location).pathname;
  const waiting = many(2, () => sendRaw(cdn, head(`GET ${path}`, "Prefer: wait=999\r\n")));
  const probe = () => cdn.api("/cit/v2", { headers: { prefer: "wait=1" } });
  await expect.poll(probe).toMatchObject(refusal("max-waiting"));

  const uploads = many(2, () => sendRaw(cdn, head("POST /cit/v2", "Content-Length: 999999\r\n")));
  for (const headers of [{}, { "transfer-encoding": "chunked" }])
    await expect.poll(() => post(cdn, " ".repeat(9000), headers)).toMatchObject(refusal("max-body-size"));
  await expectNeighbourServed(cdn);

  for (const { socket } of [...waiting, ...uploads]) socket.destroy();
  await expect.poll(probe).toMatchObject({ status: 200 });
  await cdn.api(path, { method: "DELETE" });
  await expect
    .poll(() => post(cdn, later.padEnd(9000), { "transfer-encoding": "chunked" }))
    .toMatchObject({ status: 201 });
});

test("requests past the rate get 429, and use none of another tenant's", async () => {
  const cdn = await startCdn({ ...SMALL_HEAP, settings: { limits: { "request-rate": 2 } } });
  const answers = await Promise.all(many(200, () => cdn.api("/cit/v2")));
  expect(answers.find(({ status }) => status === 429).json.detail).toContain("limits.request-rate");
  await expectNeighbourServed(cdn);
});

test("clients that are slow to send or to read are dropped, but not one that has asked to wait", async () => {
  const cdn = await startCdn({
    ...SMALL_HEAP,
    settings: { limits: { "client-timeout": "1s", "max-body-size": "40MB" } },
  });
  const pending = await cdn.post({ urls: ["/a"], extensions: [timeWindow(999)] });
  const waited = cdn.read(pending, { headers: { prefer: "wait=3" } });
  const large = await post(cdn, purge({ note: "x".repeat(20e6) }));
  const reader = sendRaw(cdn, head(`GET ${new URL(large.headers.location).pathname}`));
  const senders = ["", "GET /cit/v2 HTTP/1.1\r\n", head("POST /cit/v2", "Content-Length: 9\r\n")].map((text) =>
    sendRaw(cdn, text),
  );
  await expectNeighbourServed(cdn);
  for (const { answer } of senders) expect(await answer()).toMatch(/^HTTP\/1.1 408.*limits.client-timeout/s);
  expect(await waited).toMatchObject({ state: "pending" });
  await cdn.read(pending, { headers: { prefer: "wait=3" } });
  expect((await reader.answer()).length).toBeLessThan(20e6);
});

test("connections past the limit are closed", async () => {
  const cdn = await startCdn({ nodes: [], settings: { limits: { "max-connections": 4 } } });
  const held = many(4, () => sendRaw(cdn, "GET"));
  await expect.poll(() => ask(cdn.url, "/health").catch(({ code }) => code)).toMatch(/ECONNRESET|EPIPE/);
  for (const { socket } of held) socket.destroy();
  await expect.poll(() => ask(cdn.url, "/health")).toMatchObject({ status: 200 });
});
