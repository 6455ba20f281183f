import { existsSync, readdirSync } from "node:fs";
import { delimiter, join } from "node:path";

/** The programs that the tests run, each with its Debian package. */
export const PROGRAMS = {
  nginx: "nginx",
  varnishd: "varnish",
  initdb: "postgresql",
  ffmpeg: "ffmpeg",
  openssl: "openssl",
  curl: "curl",
  promtool: "prometheus",
  git: "git",
  script: "bsdutils",
  chromium: "chromium",
};

const POSTGRES = "/usr/lib/postgresql";

/** Servers are installed in folders that are not on an ordinary user's PATH. */
export function findProgram(name) {
  const folders = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin", "/usr/local/sbin"];
  if (existsSync(POSTGRES)) folders.push(...readdirSync(POSTGRES).map((version) => join(POSTGRES, version, "bin")));
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}
