import { randomBytes } from "node:crypto";
import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { baseUrl, ConfigError, hostName, parseConfig } from "../../shared/config/values.js";
import { fileFault } from "../client/files.js";
import { agentFile, coordinatorFile, hasPrivateOrigin, LISTEN, type Site } from "./templates.js";

const SiteFlags = z.object({ "--host": hostName, "--origin": baseUrl("http", "https").optional() });

const newToken = () => randomBytes(24).toString("hex");

const forShell = (word: string) => (/^[\w./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

/** All or none, since the files are of no use but with each other's token. */
function writeNew(files: [path: string, text: string][]): void {
  for (const [place, [path, text]] of files.entries()) {
    try {
      writeFileSync(path, text, { flag: "wx", mode: 0o600 });
    } catch (error) {
      for (const [written] of files.slice(0, place)) rmSync(written);
      throw new ConfigError(`${fileFault(path, error).message}; nothing was written`);
    }
  }
}

export function initialise(folder: string, { host: written, origin }: Site): void {
  const { "--host": host } = parseConfig(SiteFlags, { "--host": written, "--origin": origin });
  const tokens = { agent: newToken(), operator: newToken(), tenant: newToken() };
  const [coordinator, agent] = [join(folder, "coordinator.yaml"), join(folder, "agent.yaml")];
  try {
    mkdirSync(folder, { recursive: true });
  } catch (error) {
    throw fileFault(folder, error);
  }
  writeNew([
    [coordinator, coordinatorFile({ host, origin }, tokens)],
    [agent, agentFile(tokens)],
  ]);
  if (hasPrivateOrigin({ host, origin }))
    console.error("warning: the origin has a private address, so allow-private-origins is on, for every tenant");
  console.log(`Wrote ${coordinator} and ${agent}.

1. Start each in a terminal of its own:
   cit coordinator --config ${forShell(coordinator)}
   cit agent --config ${forShell(agent)}

2. See the node, as the operator:
   export CIT_OPERATOR_URL=http://${LISTEN.operator} CIT_OPERATOR_TOKEN=${tokens.operator}
   cit nodes

3. Fetch something through its cache and purge it, as the uCDN:
   export CIT_URL=http://${LISTEN.coordinator} CIT_TOKEN=${tokens.tenant}
   curl -i -H 'Host: ${host}' http://${LISTEN.cache}/index.html
   cit purge https://${host}/index.html --wait`);
}
