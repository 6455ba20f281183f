import type { FastifyInstance } from "fastify";
import { z } from "zod";
import { isConnected, jobsOwed, type Member, type Roster, statusOf } from "../fleet/roster.js";
import type { FleetAnswer, NodeAnswer, NodesAnswer, Share } from "./answers.js";
import { NodePage, pageOf, queryOf } from "./query.js";

const NodeQuery = NodePage.extend({ search: z.string().trim().toLowerCase().default("") });

function whyUnready(member: Member): string | undefined {
  const status = statusOf(member);
  return status ? status.unready : isConnected(member) ? "connecting" : "not connected";
}

function showNode(member: Member): NodeAnswer {
  const [{ record }, connected] = [member, isConnected(member)];
  const reason = whyUnready(member);
  return {
    "node-id": record.id,
    connected,
    ready: reason === undefined,
    reason,
    location: record.location,
    tier: record.tier,
    cache: record.cache,
    "objects-count": record.objects,
    "objects-size": record.bytes,
    "jobs-owed": jobsOwed(member),
    "last-seen": Math.floor((connected ? Date.now() : record.lastSeen) / 1000),
  };
}

function stragglersFirst(a: NodeAnswer, b: NodeAnswer): number {
  const health = ({ connected, ready }: NodeAnswer) => Number(connected) + Number(ready);
  return health(a) - health(b) || (b["jobs-owed"] ?? 0) - (a["jobs-owed"] ?? 0);
}

/** Sums by name, the largest first. */
function shares(parts: { name: string; objects: number; bytes: number }[]): Share[] {
  const sums = new Map<string, Share>();
  for (const { name, objects, bytes } of parts) {
    const sum = sums.get(name) ?? { name, nodes: 0, "objects-count": 0, "objects-size": 0 };
    sum.nodes++;
    sum["objects-count"] += objects;
    sum["objects-size"] += bytes;
    sums.set(name, sum);
  }
  return [...sums.values()].sort((a, b) => b["objects-size"] - a["objects-size"] || a.name.localeCompare(b.name));
}

export function nodeRoutes(app: FastifyInstance, roster: Roster): void {
  app.get("/api/nodes", async (request): Promise<NodesAnswer> => {
    const query = queryOf(request, NodeQuery);
    const isSought = ({ record: { id, cache, location } }: Member) =>
      [id, cache, location.country, location.subdivision, location.asn].some((text) =>
        text?.toLowerCase().includes(query.search),
      );
    return pageOf([...roster.members.values()].filter(isSought).map(showNode), query, stragglersFirst);
  });

  app.get("/api/fleet", async (): Promise<FleetAnswer> => {
    const members = [...roster.members.values()];
    const records = members.map(({ record }) => record);
    return {
      nodes: members.length,
      connected: members.filter(isConnected).length,
      ready: members.filter((member) => whyUnready(member) === undefined).length,
      "objects-count": records.reduce((sum, { objects }) => sum + objects, 0),
      "objects-size": records.reduce((sum, { bytes }) => sum + bytes, 0),
      countries: shares(
        records.map(({ location, objects, bytes }) => ({ name: location.country ?? "", objects, bytes })),
      ),
      tenants: shares(records.flatMap(({ tenants = [] }) => tenants)),
    };
  });
}
