import type { FastifyInstance } from "fastify";
import { hasEnded } from "../../shared/trigger/trigger.js";
import type { Member, Roster } from "../fleet/roster.js";
import { noSuchTrigger } from "../scheduler/denial.js";
import { emptyResult, type Result } from "../store/results.js";
import type { Store } from "../store/store.js";
import type { Trigger } from "../store/trigger.js";
import type { Tenants } from "../tenants.js";

function showNode({ record, session }: Member) {
  const reason = session ? (session.status ? session.status.unready : "connecting") : "not connected";
  return {
    "node-id": record.id,
    connected: session !== undefined,
    ready: reason === undefined,
    reason,
    location: record.location,
    tier: record.tier,
    cache: record.cache,
    "objects-count": record.objects,
    "objects-size": record.bytes,
    "jobs-owed": session?.outbox.size,
    "last-seen": Math.floor((session ? Date.now() : record.lastSeen) / 1000),
  };
}

function stateOf(trigger: Trigger, result: Result, connected: boolean, stuck: string | undefined): string {
  if (result.skipped) return "skipped";
  if (
    trigger.expansion !== "running" &&
    result.position > 0 &&
    result.position >= trigger.lastPosition &&
    !trigger.withdrawn
  )
    return result.fault ? "failed" : "complete";
  if (trigger.withdrawn || trigger.state === "cancelled") return "cancelled";
  if (trigger.state === "pending") return "pending";
  if (stuck) return "failed";
  return connected ? "active" : "pending";
}

function showResult(trigger: Trigger, result: Result, member: Member | undefined) {
  const stuck = member?.session?.stuckOn(trigger.tenant);
  const state = stateOf(trigger, result, member?.session !== undefined, stuck);
  return {
    "node-id": result.node,
    state,
    "objects-count": result.objects,
    "objects-size": result.bytes,
    "lower-bound": result.lower_bound ? true : undefined,
    error: result.fault ?? (state === "failed" ? stuck : undefined),
  };
}

export function operatorRoutes(app: FastifyInstance, store: Store, roster: Roster, tenants: Tenants): void {
  app.get("/api/nodes", async () => ({
    nodes: [...roster.members.values()].sort((a, b) => a.record.id.localeCompare(b.record.id)).map(showNode),
  }));

  app.get("/api/tenants", async () => ({
    tenants: tenants.all.map(({ name, hosts, refused }) => ({
      name,
      hosts,
      "refused-hosts": refused,
      "metadata-errors": tenants.catalogueOf(name)?.tree?.faults.map(({ message }) => message) ?? [],
    })),
  }));

  app.get<{ Params: { id: string } }>("/api/triggers/:id/nodes", async ({ params: { id } }) => {
    const trigger = await store.read.triggers.find(id);
    if (!trigger) throw noSuchTrigger(id);
    const results = (await store.read.results.of([trigger.seq])).get(trigger.seq) ?? new Map<string, Result>();
    const expected = hasEnded(trigger.state) ? [] : roster.members.keys();
    const names = [...new Set([...results.keys(), ...expected])].sort((a, b) => a.localeCompare(b));
    return {
      nodes: names.map((node) =>
        showResult(trigger, results.get(node) ?? emptyResult(trigger.seq, node), roster.members.get(node)),
      ),
    };
  });
}
