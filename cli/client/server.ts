import { readFileSync } from "node:fs";
import { createSecureContext } from "node:tls";
import { TriggerClientError } from "../../shared/client/error.js";
import type { TransportOptions } from "../../shared/client/transport.js";
import { ConfigError } from "../../shared/config/values.js";
import { messageOf } from "../../shared/errors.js";
import { fileFault } from "./files.js";
import type { ServerFlags } from "./flags.js";

const FIRST_CONTACT_MS = 4000;

function readPem(file: string | undefined): string | undefined {
  if (file === undefined) return undefined;
  try {
    const text = readFileSync(file, "utf8");
    if (!text.includes("-----BEGIN ")) throw new Error("it is not in PEM");
    return text;
  } catch (error) {
    throw fileFault(file, error);
  }
}

function tlsOf({ ca, cert, key }: ServerFlags): TransportOptions["tls"] {
  if ((cert === undefined) !== (key === undefined)) throw new ConfigError("--cert and --key go together; give both");
  const tls = { ca: readPem(ca), cert: readPem(cert), key: readPem(key) };
  try {
    if (cert) createSecureContext(tls);
  } catch (error) {
    throw new ConfigError(`--cert and --key cannot be used together: ${messageOf(error)}`);
  }
  return tls;
}

/** What the user can do about a failed request. */
function adviceOn({ status, transient, hadNoEffect }: TriggerClientError, variables: string): string | undefined {
  if (status === 401) return `check --token or ${variables}_TOKEN`;
  if (status === undefined && transient && hadNoEffect)
    return `the server cannot be reached; check that it is running, and --url or ${variables}_URL`;
  return undefined;
}

/** Opens a connection by the flags or the environment, whose `variables` are such as CIT_URL, and closes it after use. */
export async function withServer<Connection extends { close(): Promise<void> }>(
  flags: ServerFlags,
  variables: string,
  open: (options: TransportOptions) => Connection,
  use: (connection: Connection) => Promise<void>,
): Promise<void> {
  const url = flags.url ?? process.env[`${variables}_URL`];
  if (!url) throw new ConfigError(`no server is named; give --url, or set ${variables}_URL`);
  const token = (flags.token ?? process.env[`${variables}_TOKEN`])?.trim() || undefined;
  const tls = tlsOf(flags);
  let connection: Connection;
  try {
    connection = open({ url, token, tls, firstContactMs: FIRST_CONTACT_MS });
  } catch (error) {
    throw error instanceof TriggerClientError ? new ConfigError(`--${error.message}`) : error;
  }
  try {
    await use(connection);
  } catch (error) {
    const advice = error instanceof TriggerClientError && adviceOn(error, variables);
    throw advice ? new Error(`${messageOf(error)} (${advice})`) : error;
  } finally {
    await connection.close();
  }
}
