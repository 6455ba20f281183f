import { describe, expect, test } from "vitest";
import { BASE, expand } from "../harness/lists.js";

const NAMES = ["a.ts", "café’s noir.ts"];
const URLS = ["a.ts", "caf%C3%A9%E2%80%99s%20noir.ts"];

const CLEAN = {
  text: NAMES.map((name) => `${BASE}${name}\n`).join(""),
  json: JSON.stringify(
    NAMES.map((name) => ({ href: BASE + name })),
    null,
    1,
  ),
  hls: `#EXTM3U\n${NAMES.map((name) => `#EXTINF:4,\n${name}\n`).join("")}`,
  dash: `<?xml version="1.0"?>\n<MPD><Period><AdaptationSet>\n${NAMES.map((name) => `<Representation><BaseURL>${name}</BaseURL></Representation>\n`).join("")}</AdaptationSet></Period></MPD>`,
};

const SAVED = {
  clean: (text) => text,
  "with a byte-order mark": (text) => `\ufeff${text}`,
  "in UTF-16": (text) => Buffer.from(`\ufeff${text}`, "utf16le"),
  "in big-endian UTF-16": (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
  "in UTF-16 with no mark": (text) => Buffer.from(text, "utf16le"),
  "in Windows-1252": (text) => Buffer.from(text.replace("’", "\x92"), "latin1"),
  "with CRLF": (text) => text.replaceAll("\n", "\r\n"),
  "with CR": (text) => text.replaceAll("\n", "\r"),
  "with blank lines and stray spaces": (text) => `\n ${text.replaceAll("\n", " \t\n\n  ")}`,
  "with no last line end": (text) => text.trimEnd(),
};

describe.each(Object.keys(CLEAN))("a %s list", (type) => {
  test.each(Object.keys(SAVED))("saved %s, however it is cut into packets", async (form) => {
    for (const step of [1, 7, 65_536]) {
      const { urls, errors } = await expand(type, { list: SAVED[form](CLEAN[type]) }, { step });
      expect([urls.filter((url) => url !== "list"), errors]).toEqual([URLS, []]);
    }
  });
});

test("a text list may have comments, quotes, paths and repeats", async () => {
  const list = `# autumn\n"${BASE}a,b"\n/film/c  # new\n./d#t=1\nHTTPS://LISTS.test/film/c\n\x1a`;
  expect(await expand("text", { list })).toMatchObject({ urls: ["a,b", "c", "d"], errors: [] });
});

test("a bad line is reported with its number, and the good ones are still given", async () => {
  const list = [
    "/film/a",
    "",
    "lists.test/b",
    `${BASE}c\t100`,
    `${BASE}d ${BASE}e`,
    "htps://lists.test/f",
    "/film/g",
  ].join("\r\n");
  const { urls, errors } = await expand("text", { list }, { step: 1 });
  expect(urls).toEqual(["a", "g"]);
  expect(errors).toEqual(
    [/3: "lists.test\/b" is not a URL/, /4: .* more than one/, /5: .* more than one/, /6: "htps/].map((cause) =>
      expect.stringMatching(cause),
    ),
  );
});

test.each([
  ["text", " \n", "line 1: it is empty"],
  ["text", "\n<!doctype html>\n<h1>Forbidden</h1>", "line 2: it is an HTML page"],
  ["text", "/Episode #1.mp4", 'line 1: "/Episode #1.mp4": the "#" may start a comment'],
  ["text", "/a,http://lists.test/b", 'line 1: "/a,http://lists.test/b" holds more than one'],
  ["json", "", "line 1: it is empty"],
  ["json", "<html><h1>Forbidden</h1>", "line 1: it is an HTML page"],
  ["json", '{"objects": []}', "line 1: it starts with"],
  ["json", '[\n{"href": "/a"},\n{"href"', "line 3: it is not valid JSON"],
  ["json", '[\n{"href": "/a"}\n{"href": "/b"}]', "line 2: the entry is not valid JSON"],
  ["json", '[{"href": "/a"},\n{"url": "/b"}]', "line 2: href: is missing"],
  ["json", '["/a"]', "line 1: an entry must be an object, not a string"],
  ["json", "[] []", "line 1: it is not valid JSON: there is more"],
])("the %s list %j is refused", async (type, list, cause) => {
  expect((await expand(type, { list })).errors).toEqual([expect.stringContaining(`list: ${cause}`)]);
});

test("a JSON list nests any type, walks a loop once, and hands down sizes and labels", async () => {
  const entries = [
    { href: './poster?a=]\\",{', size: 5, labels: ["kind=image"] },
    { href: "./all", type: "json" },
    { href: "./master", type: "HLS", labels: ["kind=video"] },
    { href: "./extras", type: "text" },
  ];
  const files = { all: JSON.stringify(entries), master: "#EXTM3U\n1.ts", extras: "./1.ts\n./other.m3u8" };
  expect((await expand("json", files, { step: 3 })).objects).toMatchObject([
    { url: "poster?a=]\\%22,{", size: 5, labels: ["kind=image"] },
    { url: "1.ts", labels: ["kind=video"] },
    { url: "master", type: "hls" },
    { url: "other.m3u8" },
  ]);
});

test.each([
  [{ "max-depth": 1 }, "inner: it is nested deeper than lists.max-depth (1)"],
  [{ "max-lists": 1 }, "outer: the trigger's lists hold more than lists.max-lists (1)"],
  [{ "max-objects": 3 }, "inner: the trigger's lists hold more than lists.max-objects (3)"],
  [{ "max-list-size": "20B" }, "outer: it is larger than lists.max-list-size"],
  [{ "max-manifest-size": "9B" }, "inner: it is larger than lists.max-manifest-size"],
])("the limit %o is enforced, and named", async (limits, message) => {
  const files = { outer: '[{"href": "./inner", "type": "hls"}]', inner: "#EXTM3U\n1\n2\n3" };
  expect((await expand("json", files)).errors).toEqual([]);
  expect((await expand("json", files, { limits })).errors).toEqual([expect.stringContaining(message)]);
});
