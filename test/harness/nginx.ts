import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect } from "vitest";
import { findProgram } from "../../scripts/programs.js";
import { ask } from "./http.js";
import { launch } from "./processes.js";
import { filesIn, freePort } from "./scratch.js";

export const NGINX = findProgram("nginx");

const SHIPPED = fileURLToPath(new URL("../../deploy/nginx/cit-location.conf", import.meta.url));

/** The shipped cit-stamp.conf, with the two things that an operator would set. */
function stampingServer(port, origin) {
  return readFileSync(new URL("../../deploy/nginx/cit-stamp.conf", import.meta.url), "utf8")
    .replaceAll(":8010", `:${port}`)
    .replace("https://origin.example.com", origin);
}

/** The shipped cit-authorize.conf, with the agent's address, and a client's header in place of a geo database. */
function authorizing(agent) {
  return readFileSync(new URL("../../deploy/nginx/cit-authorize.conf", import.meta.url), "utf8")
    .replace("127.0.0.1:8009", agent)
    .replace('X-Client-Country ""', "X-Client-Country $http_x_test_country");
}

/** A stock nginx in front of an origin. A request may name its scheme in X-Forwarded-Proto, for keys that have one. */
export async function startNginx(
  folder,
  origin,
  {
    key = "$host$request_uri",
    levels = "levels=1:2",
    zone = "inactive=1d",
    shipped = false,
    stamped = false,
    authorize = "",
    lines = "",
  } = {},
) {
  const url = `http://127.0.0.1:${await freePort()}`;
  const path = join(folder, "nginx-cache");
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (name) => `${name}_temp_path ${folder}/${name};`,
  );
  writeFileSync(
    join(folder, "nginx.conf"),
    `${process.getuid() === 0 ? "user root;" : ""}
    daemon off; pid ${folder}/nginx.pid; error_log ${folder}/error.log;
    events { worker_connections 1024; }
    http {
      access_log off; ${temporary.join(" ")}
      map $http_x_forwarded_proto $test_scheme { default http; https https; }
      proxy_cache_path ${path} ${levels} keys_zone=cdn:16m use_temp_path=off ${zone};
      ${stamped ? stampingServer(await freePort(), origin) : ""}
      server {
        listen ${url.slice("http://".length)};
        ${authorize && authorizing(authorize)}
        location = /nginx-is-up { return 204; }
        location / {
          ${stamped ? "proxy_pass http://cit_stamp; proxy_hide_header Cit-Fetch;" : `proxy_pass ${origin};`}
          ${shipped ? `include ${SHIPPED};` : `proxy_http_version 1.1; proxy_set_header Host $host; proxy_cache cdn; proxy_cache_key ${key}; proxy_cache_revalidate on;`}
          add_header X-Cache $upstream_cache_status always;
          ${lines}
        }
      }
    }`,
  );
  let running: ReturnType<typeof launch>;
  const start = async () => {
    running = launch(NGINX, ["-p", folder, "-c", "nginx.conf", "-e", "error.log"], { lastSignal: "SIGTERM" });
    await expect.poll(() => ask(url, "/nginx-is-up")).toMatchObject({ status: 204 });
  };
  await start();

  /** Read without the product's parser: the body is what follows the blank line after the origin's headers. */
  const onDisk = () =>
    filesIn(path).map((file) => {
      const text = readFileSync(file, "latin1");
      const keyAt = text.indexOf("\nKEY: ");
      return { file, size: text.length - text.indexOf("\r\n\r\n", keyAt) - 4 };
    });
  return { url, settings: { type: "nginx", path, url }, onDisk, start, stop: () => running.end("SIGTERM") };
}
