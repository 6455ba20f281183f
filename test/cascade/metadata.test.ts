import { expect, test } from "vitest";
import { startTransit, towards } from "../harness/dcdn.js";
import { generic, group, indexOf, level, path, startMetadataServer } from "../harness/metadata.js";
import { published, spec } from "../harness/triggers.js";

test("metadata, CCIDs and private URLs are passed on, and each CDN resolves them for itself", async () => {
  const { url, documents } = await startMetadataServer({ "/index": indexOf(level([])) });
  const studio = { hosts: undefined, "host-index": `${url}/index` };
  const bottom = await startTransit(2, [], { studio });
  const top = await startTransit(1, [towards(bottom)], { studio });
  for (const cdn of [top, bottom]) await cdn.warm("/film/1", "/a?token=1", "/b");

  documents["/index"] = indexOf(
    level([generic("Cache", { "include-query-strings": [] })], path("/film/*", [group("film")])),
  );
  const specs = [
    spec("urls", { urls: [`${url}/index`] }, "metadata"),
    spec("ccids", { ccids: ["film"] }),
    spec("urls", { urls: [published("/a")], "url-type": "private" }),
  ];
  for (const one of specs)
    expect(await top.run({ specs: [one] })).toMatchObject({ state: "complete", "total-objects-count": 2 });
  expect(await bottom.nodes[0].get("/b")).toBe("HIT");
});
