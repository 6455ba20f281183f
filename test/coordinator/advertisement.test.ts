import { expect, test } from "vitest";
import { startCdn } from "../harness/cdn.js";
import { ask } from "../harness/http.js";
import { faultsBy } from "../harness/openapi.js";
import { extension, locations, published, spec, triggerOf } from "../harness/triggers.js";

const SAMPLES = {
  ccids: { ccids: ["a"] },
  urls: { urls: [published("/a")] },
  "uri-pattern-match": { pattern: "/a*" },
  "uri-regex-match": { regex: "^/a" },
  "content-objectlist": { objects: [{ href: published("/a"), type: "object" }] },
  "location-policy": locations([
    "allow",
    "footprintunion",
    { "footprint-type": "countrycode", "footprint-value": ["us"] },
  ])["cit-extension-value"],
  "time-policy": { "unix-time-window": { start: 0, end: 4e9 } },
  "execution-policy": { priority: 1 },
};

test("the capabilities have the fleet's footprints, and all that they advertise works", async () => {
  const cdn = await startCdn({
    nodes: { boston: { location: { country: "us" } }, paris: { location: { subdivision: "fr-75" } } },
  });
  const { capabilities } = (await cdn.api("/cit/capabilities")).json;
  const valuesOf = (type) =>
    capabilities.filter((one) => one["capability-type"] === `FCI.${type}`).map((one) => one["capability-value"]);
  for (const { footprints } of capabilities)
    expect(footprints).toEqual([{ "footprint-type": "countrycode", "footprint-value": ["fr", "us"] }]);

  expect(valuesOf("CITEndpoint")).toEqual(
    ["v2", "v1"].map((version) => ({
      "trigger-endpoint-uri": `${cdn.url}/cit/${version}`,
      "trigger-versions": [version],
      "trigger-subjects": ["content", "metadata"],
    })),
  );
  expect(
    [
      "CITContentObjectType",
      "CITUrlType",
      "CITExtendedStatus",
      "TriggerVersion",
      "TriggerPlaylistProtocol",
      "TriggerGenericExtension",
    ].flatMap(valuesOf),
  ).toEqual([
    { "content-object-types": ["object", "hls", "dash", "mss", "json", "text"] },
    { "url-type-support": ["published", "private"] },
    { "extended-status-objects": ["trigger-state", "error-v2-description", "trigger-collection"] },
    { versions: ["1", "2"] },
    { "media-protocols": ["hls", "dash", "mss"] },
    { "trigger-extension": ["CIT.LocationPolicy", "CIT.TimePolicy"] },
  ]);
  expect(valuesOf("CITScope").map((scope) => scope["trigger-specs"].length)).toEqual([2, 5, 5, 2, 4, 4]);
  for (const scope of valuesOf("CITScope")) {
    const specs = scope["trigger-specs"].map((type) => spec(type, SAMPLES[type], scope["trigger-subject"]));
    const all = scope["trigger-extensions"].map((type) => extension(type, type === "dry-run" ? {} : SAMPLES[type]));
    const real = all.filter((one) => one["cit-extension-type"] !== "dry-run");
    // The tenant has no HostIndex, so no metadata can be prepositioned for it.
    const isNew = scope["trigger-subject"] === "metadata" && scope["trigger-action"] === "preposition";
    for (const extensions of [real, all])
      expect(await cdn.run({ action: scope["trigger-action"], specs, extensions })).toMatchObject(
        isNew ? { "state-reason": expect.stringContaining("does not lead to it") } : { state: "complete" },
      );
  }
});

// The harness holds every answer in every test against the description. This shows that doing so means something.
test("/openapi.json needs no token, has no loose reference, and tells right from wrong", async () => {
  const cdn = await startCdn();
  const { json, text } = await ask(cdn.url, "/openapi.json");
  expect(json).toMatchObject({ openapi: "3.1.0", servers: [{ url: cdn.url }] });
  for (const [, pointer] of text.matchAll(/"\$ref":"([^"]*)"/g)) {
    expect(pointer).toMatch(/^#(\/[\w.$-]+)+$/);
    expect(json).toHaveProperty(pointer.split("/").slice(1));
  }

  const fits = (name, value) => faultsBy({ $ref: `#/components/schemas/${name}` }, value) === null;
  const trigger = await cdn.run({ urls: ["/a"] });
  expect(
    [trigger, { ...trigger, state: "done" }, { ...trigger, ctime: undefined }].map((one) => fits("v2.trigger", one)),
  ).toEqual([true, false, false]);
  expect([triggerOf({ urls: [] }), triggerOf({ specs: [spec("urls")] })].map((one) => fits("v2.request", one))).toEqual(
    [true, false],
  );
  for (const [type, sample] of Object.entries(SAMPLES)) {
    const name = `${type.endsWith("policy") ? "extension" : "spec"}.${type}`;
    const wrong = Object.fromEntries(Object.keys(sample).map((key) => [key, true]));
    expect([fits(name, sample), fits(name, wrong)], name).toEqual([true, false]);
  }
});
