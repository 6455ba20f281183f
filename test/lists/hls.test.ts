import HLS from "hls-parser";
import { expect, test } from "vitest";
import { expand, named } from "../harness/lists.js";

const playlist = (...lines) => ["#EXTM3U", ...lines].join("\n");
const media = (name) => playlist("#EXTINF:4,", `${name}.ts`);

test.each([
  ["a title that is not ASCII", ["#EXTINF:4,Amélie", "a.ts"], "a.ts"],
  ["a URI with no tag before it", ["a.ts", "b.ts"], "a.ts b.ts"],
  ["a tag after the last segment", ["#EXTINF:4,", "a.ts", "#EXT-X-DISCONTINUITY", "#EXTINF:4,"], "a.ts"],
  ["what strict mode refuses", ["#EXT-X-VERSION:1", "#EXT-X-TARGETDURATION:1", "#EXTINF:9.5,", "a.ts"], "a.ts"],
  ["byte ranges", ["#EXT-X-BYTERANGE:9@0", "a.mp4", "#EXT-X-BYTERANGE:9", "a.mp4"], "a.mp4"],
  ["gaps", ["#EXT-X-GAP", "#EXTINF:4,", "a.ts", "b.ts", '#EXT-X-PART:DURATION=1,URI="c.ts",GAP=YES'], "b.ts"],
  [
    "parts, hints and reports",
    [
      '#EXT-X-MAP:URI="init.mp4"',
      '#EXT-X-PART:DURATION=1,URI="1.0.m4s"',
      '#EXT-X-PRELOAD-HINT:TYPE=MAP,URI="next-init.mp4"',
      '#EXT-X-PRELOAD-HINT:TYPE=PART,URI="1.1.m4s"',
      '#EXT-X-RENDITION-REPORT:URI="other.m3u8"',
    ],
    "1.0.m4s init.mp4",
  ],
  ["a map for each period", ['#EXT-X-MAP:URI="i1"', "a", '#EXT-X-MAP:BYTERANGE="9@0", URI="i2"', "b"], "a b i1 i2"],
  [
    "a map that changes between parts",
    ['#EXT-X-MAP:URI="i1"', '#EXT-X-PART:URI="p1"', '#EXT-X-MAP:URI="i2"', '#EXT-X-PART:URI="p2"'],
    "i1 i2 p1 p2",
  ],
  [
    "keys, interstitials and other schemes",
    [
      '#EXT-X-KEY:METHOD=AES-128,URI="key"',
      '#EXT-X-DATERANGE:ID="a",X-ASSET-URI="ad.m3u8"',
      '#EXT-X-MAP:URI="data:,x"',
      "a.ts",
    ],
    "a.ts",
  ],
  [
    "queries, spaces and accents",
    ["a.ts?t=a%2fb&n='1'", "  é x.ts  ", "//cdn.test/b.ts"],
    "%C3%A9%20x.ts a.ts?t=a%2fb&n='1' http://cdn.test/b.ts",
  ],
  ["sloppy attributes", ['#EXT-X-MAP:BYTERANGE="1@0" URI="i1"', "#EXT-X-MAP:URI='i2'"], "i1 i2"],
  ["a bad line among good ones", ["a", "http://", "b"], expect.stringMatching(/^a b manifest: line 3: /)],
])("a media playlist with %s", async (_, lines, urls) => {
  expect(await named("hls", playlist(...lines))).toEqual(urls);
});

test.each([
  ["a group that no variant names", ['#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="l\'été, URI=x",URI="v"']],
  ["an image stream", ['#EXT-X-IMAGE-STREAM-INF:BANDWIDTH=1,URI="v"']],
  ["an I-frame stream", ['#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1,URI="v"']],
  [
    "a tag between a variant and its URI",
    ["#EXT-X-STREAM-INF:BANDWIDTH=1", "#EXT-X-INDEPENDENT-SEGMENTS", "# note", "", "v"],
  ],
  [
    "a loop, steering and captions",
    [
      '#EXT-X-CONTENT-STEERING:SERVER-URI="s"',
      "#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS",
      "#EXT-X-STREAM-INF:",
      "manifest",
      "#EXT-X-STREAM-INF:",
      "v",
    ],
  ],
])("a master playlist with %s", async (_, lines) => {
  expect(await named("hls", playlist(...lines), { v: media("v") })).toBe("v v.ts");
});

test("session data is an object, and playlists come after what they name", async () => {
  const master = playlist('#EXT-X-SESSION-DATA:DATA-ID="a",URI="a.json"', "#EXT-X-STREAM-INF:BANDWIDTH=1", "hd/index");
  expect((await expand("hls", { master, "hd/index": media("1") })).urls).toEqual([
    "a.json",
    "hd/1.ts",
    "hd/index",
    "master",
  ]);
});

test("variables come from NAME, IMPORT and QUERYPARAM", async () => {
  const { urls } = await expand("hls", {
    "master?token=a%2Bb+c": playlist(
      '#EXT-X-DEFINE:NAME="dir",VALUE="hd"',
      '#EXT-X-DEFINE:QUERYPARAM="token"',
      "#EXT-X-STREAM-INF:",
      "{$dir}/index",
    ),
    "hd/index": playlist('#EXT-X-DEFINE:IMPORT="token"', '#EXT-X-MAP:URI="init?{$token}"', "1.ts?t={$token}"),
  });
  expect(urls.slice(0, 3)).toEqual(["hd/init?a+b+c", "hd/1.ts?t=a+b+c", "hd/index"]);
});

test.each([
  ["", "line 1: it is empty"],
  ["\n<!DOCTYPE html><title>Not found</title>", "line 2: it is an HTML page"],
  ["Access denied", 'line 1: an HLS playlist must start with #EXTM3U, not "Access denied"'],
  [playlist("{$nothing}.ts"), 'line 2: the variable "nothing" has no value'],
  [playlist("a.ts", "http://"), 'line 3: "http://" is not a URL'],
  [playlist("#EXT-X-STREAM-INF:BANDWIDTH=1"), "line 2: EXT-X-STREAM-INF is not followed by a URI"],
])("%j is refused", async (text, cause) => {
  expect(await named("hls", text)).toContain(`manifest: ${cause}`);
});

test("a long playlist, which is read on a thread, gives the same results and errors", async () => {
  const names = Array.from({ length: 20_000 }, (_, number) => `segment-${number}.ts`);
  const { urls, errors } = await expand("hls", { long: playlist(...names, "http://") });
  expect(urls).toEqual([...names, "long"]);
  expect(errors).toEqual([expect.stringContaining("long: line 20002: ")]);
});

test("a host program's options for hls-parser are neither used nor changed", async () => {
  HLS.setOptions({ strictMode: true });
  expect(await named("hls", playlist('#EXT-X-PART:URI="a"'))).toBe("a");
  expect(HLS.getOptions()).toMatchObject({ strictMode: true });
});
