import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { findProgram } from "../../scripts/programs.js";
import { ask } from "./http.js";
import { launch, run } from "./processes.js";
import { freePort } from "./scratch.js";

export const VARNISHD = findProgram("varnishd");

const X_CACHE = `
  sub vcl_recv { if (req.url == "/varnish-is-up") { return (synth(204)); } }
  sub vcl_backend_response { set beresp.http.X-Was-304 = beresp.was_304; }
  sub vcl_deliver {
    if (obj.hits > 0) { set resp.http.X-Cache = "HIT"; }
    elsif (resp.http.X-Was-304 == "true") { set resp.http.X-Cache = "REVALIDATED"; }
    else { set resp.http.X-Cache = "MISS"; }
  }`;

/** Varnish in front of an origin, with the shipped cit.vcl. */
export async function startVarnish(folder, origin, { vcl = "", include = true, size = "64m", parameters = {} } = {}) {
  const url = `http://127.0.0.1:${await freePort()}`;
  const instance = join(folder, "varnish");
  const [shipped, own] = ["cit.vcl", "own.vcl"].map((name) => join(folder, name));
  copyFileSync(new URL("../../deploy/varnish/cit.vcl", import.meta.url), shipped);
  const backend = `backend origin { .host = "127.0.0.1"; .port = "${new URL(origin).port}"; }`;
  writeFileSync(own, `vcl 4.1;\n${backend}\n${include ? `include "${shipped}";` : ""}\n${vcl}\n${X_CACHE}`);

  const all = {
    vsl_mask: "+ExpKill",
    vsl_reclen: 4084,
    vsl_space: "16m",
    thread_pool_min: 20,
    thread_pools: 1,
    ...parameters,
  };
  const args = [
    "-F",
    "-n",
    instance,
    "-a",
    url.slice("http://".length),
    "-T",
    "127.0.0.1:0",
    "-f",
    own,
    "-s",
    `malloc,${size}`,
  ];
  let running: ReturnType<typeof launch>;
  const start = async () => {
    running = launch(
      VARNISHD,
      [...args, ...Object.entries(all).flatMap(([name, value]) => ["-p", `${name}=${value}`])],
      { lastSignal: "SIGTERM" },
    );
    let said = "";
    running.child.stderr.on("data", (text) => {
      said += text;
    });
    await expect
      .poll(() => (running.child.exitCode === null ? ask(url, "/varnish-is-up") : { status: 204, failed: true }))
      .toMatchObject({ status: 204 });
    expect(running.child.exitCode, said).toBeNull();
  };
  await start();

  const counter = async (name) =>
    Number((await run("varnishstat", ["-n", instance, "-1", "-f", `MAIN.${name}`])).stdout.split(/\s+/)[1]);
  return { url, settings: { type: "varnish", url, instance }, counter, start, stop: () => running.end("SIGTERM") };
}
