import { z } from "zod";
import { hasStatus } from "../../shared/client/error.js";
import { shown, Transport } from "../../shared/client/transport.js";
import type { ServerFlags } from "../client/flags.js";
import { counted, formatCount, formatSize, printJson, printTable, tell } from "../client/output.js";
import { withServer } from "../client/server.js";

const text = z.string().optional();
const Node = z.object({
  "node-id": z.string(),
  connected: z.boolean(),
  ready: z.boolean(),
  reason: text,
  location: z.object({ country: text, subdivision: text, asn: text }),
  tier: z.int().optional(),
  cache: text,
  "objects-count": z.int(),
  "objects-size": z.int(),
  "jobs-owed": z.int().optional(),
});
const Fleet = z.object({ nodes: z.array(Node) });

const HEADINGS = ["NODE", "LOCATION", "TIER", "CACHE", "OBJECTS", "SIZE", "JOBS OWED", "STATE"];

function rowOf(node: z.infer<typeof Node>): string[] {
  const { country, subdivision, asn } = node.location;
  const unready = node.connected ? `not ready: ${node.reason ?? "no reason is given"}` : "not connected";
  return [
    node["node-id"],
    [subdivision ?? country, asn].filter(Boolean).join(" ") || "-",
    String(node.tier ?? "-"),
    node.cache ?? "-",
    formatCount(node["objects-count"]),
    formatSize(node["objects-size"]),
    String(node["jobs-owed"] ?? "-"),
    node.ready ? "ready" : unready,
  ];
}

async function print(transport: Transport, asJson: boolean | undefined): Promise<void> {
  const { origin, pathname } = transport.root;
  const url = `${origin}${pathname.replace(/(?:\/api\/nodes)?\/?$/, "")}/api/nodes`;
  const answer = await transport.send({ method: "GET", url }).catch((error: unknown) => {
    if (!hasStatus(error, 404)) throw error;
  });
  const nodes = Fleet.safeParse(answer?.json).data?.nodes;
  if (!nodes)
    throw new Error(`GET ${shown(url)}: there is no list of nodes (--url must be the coordinator's operator.listen)`);
  if (asJson) return printJson(answer?.json);
  if (nodes.length > 0) printTable(HEADINGS, nodes.map(rowOf));
  tell(`${counted(nodes.length, "node")}, ${nodes.filter(({ ready }) => ready).length} ready`);
}

export function printFleet(flags: ServerFlags): Promise<void> {
  const { CIT_OPERATOR_URL, CIT_OPERATOR_TOKEN } = process.env;
  const variables = CIT_OPERATOR_URL || CIT_OPERATOR_TOKEN ? "CIT_OPERATOR" : "CIT";
  return withServer(
    flags,
    variables,
    (options) => new Transport(options),
    (transport) => print(transport, flags.json),
  );
}
