import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { walk } from "../harness/lists.js";
import { referenceCases } from "../harness/scratch.js";

const ROOT = "http://case.test/";
const folder = referenceCases("manifests");

function read(url) {
  const file = url.startsWith(ROOT) && join(folder, decodeURIComponent(new URL(url).pathname));
  return file && existsSync(file) ? readFileSync(file) : undefined;
}

describe.skipIf(!folder)("the reference manifests", () => {
  test.each(folder ? readdirSync(folder) : ["none"])("%s expands exactly", async (name) => {
    const { type, entry, expected } = JSON.parse(readFileSync(join(folder, name, "case.json"), "utf8"));
    const { urls, errors } = await walk(`${ROOT}${name}/${entry}`, type, read);
    expect(errors).toEqual([]);
    expect(urls.sort()).toEqual(expected.sort());
  });
});
