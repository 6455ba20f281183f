import { statSync } from "node:fs";
import { join } from "node:path";
import { describe } from "vitest";
import { NGINX, startNginx } from "./nginx.js";
import { filesIn, freePort } from "./scratch.js";

async function builtin(folder, _origin, settings = {}) {
  const listen = `127.0.0.1:${await freePort()}`;
  const bodies = () => filesIn(join(folder, "data/cache/objects")).filter((file) => !/\.json(\.new)?$/.test(file));
  const onDisk = () => bodies().map((file) => ({ file, size: statSync(file).size }));
  return { url: `http://${listen}`, settings: { type: "builtin", listen, ...settings }, onDisk };
}

/** Each gives where clients ask, the agent's `cache` setting, and the bodies that are on disk. */
export const CACHES = { builtin, nginx: startNginx };

const INSTALLED = { builtin: true, nginx: NGINX };

/** Runs one suite on each cache. */
export function describeCaches(title, suite, caches = Object.keys(CACHES)) {
  for (const cache of caches) describe.skipIf(!INSTALLED[cache])(`${title}, on ${cache}`, () => suite(cache));
}
