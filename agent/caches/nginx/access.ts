import { access, constants, readdir, readFile, stat } from "node:fs/promises";
import { ConfigError } from "../../../shared/config/values.js";
import { codeOf, messageOf } from "../../../shared/errors.js";

async function userName(uid: number | undefined): Promise<string> {
  const accounts = (await readFile("/etc/passwd", "utf8").catch(() => "")).split("\n").map((line) => line.split(":"));
  return accounts.find((fields) => fields[2] === String(uid))?.[0] ?? String(uid);
}

/** nginx makes its cache files readable by their owner alone. */
export async function checkAccess(path: string): Promise<void> {
  const folder = await stat(path).catch((error) => {
    const missing = `${path} does not exist. It must be the folder of nginx's proxy_cache_path, which nginx makes when it starts.`;
    throw new ConfigError(`cache.path: ${codeOf(error) === "ENOENT" ? missing : messageOf(error)}`);
  });
  if (!folder.isDirectory()) throw new ConfigError(`cache.path: ${path} is not a folder`);
  await access(path, constants.R_OK | constants.W_OK | constants.X_OK).catch(async (error) => {
    if (codeOf(error) !== "EACCES") throw new ConfigError(`cache.path: ${messageOf(error)}`);
    const [user, owner] = await Promise.all([userName(process.getuid?.()), userName(folder.uid)]);
    throw new ConfigError(
      `cache.path: ${path} is not readable and writable by user "${user}". Run the agent as "${owner}", which owns it.`,
    );
  });

  const entries = await readdir(path, { withFileTypes: true });
  const other = entries.find((entry) => entry.isDirectory() && !["lost+found", "temp"].includes(entry.name));
  if (other && !entries.some(({ name }) => /^(?:[\da-f]{1,2}|[\da-f]{32})$/.test(name))) {
    throw new ConfigError(
      `cache.path: ${path} holds the folder "${other.name}" and no cache. It must be the very folder of proxy_cache_path.`,
    );
  }
}
