import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { FETCH_TAGS } from "./log.js";

const NEEDED = [
  {
    name: "vsl_mask",
    option: "+ExpKill",
    holds: (value: string) => !value.includes("-ExpKill"),
    harm: "evictions are hidden",
  },
  {
    name: "vsl_mask",
    option: FETCH_TAGS.map((tag) => `+${tag}`).join(),
    holds: (value: string) => !FETCH_TAGS.some((tag) => value.split(",").includes(`-${tag}`)),
    harm: "fetches are partly hidden",
  },
  {
    name: "vsl_reclen",
    option: "4084",
    holds: (value: string) => Number(value) >= 4084,
    harm: "long URLs are cut in its log",
  },
];

/** Throws if a parameter is wrong. Gives the reason if they cannot be read, which needs access to Varnish's secret. */
export async function checkParameters(instance: string | undefined): Promise<string | undefined> {
  for (const { name, option, holds, harm } of NEEDED) {
    const args = [...(instance ? ["-n", instance] : []), "-t", "2", "param.show", "-j", name];
    const shown = await promisify(execFile)("varnishadm", args)
      .then(({ stdout }) => JSON.parse(stdout).at(-1).value)
      .catch(() => undefined);
    if (shown === undefined)
      return `varnishadm cannot read ${name}; make sure that varnishd runs with -p ${name}=${option}`;
    if (!holds(String(shown))) throw new Error(`${harm}. Start varnishd with -p ${name}=${option}`);
  }
  return undefined;
}
