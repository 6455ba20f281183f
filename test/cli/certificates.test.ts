import { createPrivateKey } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { startServer } from "../harness/origin.js";
import { createAuthority } from "../harness/pki.js";
import { cit, startService } from "../harness/processes.js";
import { scratchFolder } from "../harness/scratch.js";
import { HOST } from "../harness/triggers.js";

const list = (url, ...flags) => cit(["list", "--url", url, ...flags], { env: { ...process.env, CIT_TOKEN: "" } });
const as = ({ files }) => ["--cert", files.cert, "--key", files.key];
const failure = (status, text) => ({ status, stderr: expect.stringMatching(new RegExp(`^.*${text}.*\\n$`)) });

test("a client certificate lets a uCDN in, and each slip with TLS names the flag that mends it", async () => {
  const authority = await createAuthority();
  const { url } = await startService("coordinator", {
    "cdn-id": "AS64500:0",
    listen: "127.0.0.1:0",
    store: join(scratchFolder(), "store.db"),
    tls: { ...(await authority.server()).files, "client-ca": authority.ca },
    agents: { certificate: "{node-id}.nodes.example" },
    tenants: [{ name: "studio", certificate: "studio.example", hosts: [HOST] }],
  });
  const [studio, stranger] = [await authority.issue("studio.example"), await authority.issue("stranger.example")];
  const plain = await startServer((_, response) => response.end());

  expect(await list(url, "--ca", authority.ca, ...as(studio))).toMatchObject({ status: 0 });
  expect(await list(url, "--ca", authority.ca, ...as(stranger))).toMatchObject(failure(1, "401.*check --cert"));
  expect(await list(url, ...as(studio))).toMatchObject(failure(1, "certificate with --ca"));
  expect(await list(url.replace("https", "http"))).toMatchObject(failure(1, "must start with https://"));
  expect(await list(plain.replace("http", "https"))).toMatchObject(failure(1, "does not speak TLS"));
});

test("a PEM file of the wrong kind, or with a passphrase, is named", async () => {
  const { files, pem } = await (await createAuthority()).issue("studio.example");
  const url = await startServer((_, response) => response.end());
  const locked = join(scratchFolder(), "locked.key");
  const encryption = { cipher: "aes-128-cbc", passphrase: "secret" };
  writeFileSync(locked, createPrivateKey(pem.key).export({ type: "pkcs8", format: "pem", ...encryption }));

  expect(await list(url, "--ca", files.key)).toMatchObject(failure(2, "key: it holds no certificate"));
  expect(await list(url, "--cert", files.cert, "--key", files.cert)).toMatchObject(failure(2, "no private key"));
  expect(await list(url, "--cert", files.cert, "--key", locked)).toMatchObject(failure(2, "has a passphrase"));
});
