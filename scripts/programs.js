import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

/** The programs that the tests run, each with its Debian package. */
export const PROGRAMS = {
  nginx: "nginx",
  varnishd: "varnish",
  ffmpeg: "ffmpeg",
  openssl: "openssl",
  curl: "curl",
  promtool: "prometheus",
  git: "git",
  script: "bsdutils",
  chromium: "chromium",
};

/** Servers are installed in sbin, which is not on an ordinary user's PATH. */
export function findProgram(name) {
  const folders = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin", "/usr/local/sbin"];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}
