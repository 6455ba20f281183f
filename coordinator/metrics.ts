import { X509Certificate } from "node:crypto";
import type { FastifyInstance } from "fastify";
import { Counter, Histogram, type Registry } from "prom-client";
import { addGauge, createRegistry, DURATIONS } from "../shared/metrics.js";
import { ACTIONS, hasEnded } from "../shared/trigger/trigger.js";
import { isConnected, jobsOwed, type Member, type Roster, statusOf } from "./fleet/roster.js";
import type { Store } from "./store/store.js";
import type { Tenant } from "./tenants/tenant.js";
import type { Tenants } from "./tenants/tenants.js";

function countTriggers(registry: Registry, store: Store, tenants: Tenants): void {
  const [registers, labelNames] = [[registry], ["tenant", "action"]];
  const counter = (name: string, help: string, ...more: string[]) =>
    new Counter({ name, help, labelNames: [...labelNames, ...more], registers });
  const created = counter("cit_triggers_created_total", "Triggers accepted.");
  const ended = counter("cit_triggers_ended_total", "Triggers that have ended, by their state.", "state");
  const objects = counter(
    "cit_affected_objects_total",
    "Objects that triggers have counted, over all nodes and dCDNs.",
  );
  const bytes = counter("cit_affected_bytes_total", "Their body bytes.");
  const duration = new Histogram({
    name: "cit_trigger_duration_seconds",
    help: "From a trigger's start until it is complete.",
    labelNames: ["action"],
    buckets: DURATIONS,
    registers,
  });

  // A series that begins at 1 shows no increase, so an alert would miss the first failure.
  const begin = () => {
    for (const { name: tenant } of tenants.all)
      for (const action of ACTIONS) for (const state of ["complete", "failed"]) ended.inc({ tenant, action, state }, 0);
  };
  begin();
  tenants.on("change", begin);

  store.on("trigger", (trigger, before) => {
    const { tenant, state, totals, deleted, startedAt, endedAt } = trigger;
    if (deleted && (before?.deleted ?? true)) return;
    const known = ACTIONS.find((one) => one === trigger.action) ?? "unknown";
    const labels = { tenant, action: trigger.dryRun ? "dry-run" : known };
    if (!before) created.inc(labels);
    if (totals.objects > (before?.totals.objects ?? 0))
      objects.inc(labels, totals.objects - (before?.totals.objects ?? 0));
    if (totals.bytes > (before?.totals.bytes ?? 0)) bytes.inc(labels, totals.bytes - (before?.totals.bytes ?? 0));
    if (!hasEnded(state) || state === before?.state) return;
    ended.inc({ tenant, action: labels.action, state });
    if (state === "complete" && startedAt && endedAt)
      duration.observe({ action: labels.action }, Math.max(endedAt - startedAt, 0) / 1000);
  });
}

function stateOf(member: Member): string {
  const status = statusOf(member);
  if (!isConnected(member)) return "disconnected";
  return status && !status.unready ? "ready" : "unready";
}

function addGauges(registry: Registry, store: Store, roster: Roster, tenants: Tenants): void {
  const byTenant = (name: string, help: string, read: (tenant: Tenant) => number | Promise<number>) =>
    addGauge(registry, { name, help, labelNames: ["tenant"] }, () =>
      Promise.all(
        tenants.all.map(async (one): Promise<[{ tenant: string }, number]> => [{ tenant: one.name }, await read(one)]),
      ),
    );
  byTenant("cit_unfinished_triggers", "Triggers that are pending, active or cancelling.", ({ name }) =>
    // If the store cannot be read, the sample is NaN, which is how Prometheus writes an unknown value.
    store.read.collections.storedUnfinished(name).catch(() => Number.NaN),
  );
  byTenant(
    "cit_metadata_errors",
    "Faults in the tenant's metadata.",
    ({ name }) => tenants.catalogueOf(name)?.tree?.faults.length ?? 0,
  );
  byTenant("cit_refused_hosts", "Hosts that the tenant claims and may not have.", ({ refused }) => refused.length);

  addGauge(registry, { name: "cit_nodes", help: "Nodes by state.", labelNames: ["state"] }, () => {
    const states = [...roster.members.values()].map(stateOf);
    return ["ready", "unready", "disconnected"].map((state) => [
      { state },
      states.filter((one) => one === state).length,
    ]);
  });
  addGauge(
    registry,
    { name: "cit_most_jobs_owed", help: "Unreported jobs of the connected node that has the most." },
    () => [...roster.members.values()].reduce((most, member) => Math.max(most, jobsOwed(member) ?? 0), 0),
  );
  // Most nodes have no warnings and no unreachable objects, so a node gets a series only while its value is above 0.
  const byNode = (name: string, help: string, read: (record: Member["record"]) => number | undefined) =>
    addGauge(registry, { name, help, labelNames: ["node"] }, () =>
      [...roster.members.values()]
        .map(({ record }): [{ node: string }, number] => [{ node: record.id }, read(record) ?? 0])
        .filter(([, value]) => value > 0),
    );
  byNode("cit_node_warnings", "Warnings about the set-up of a node's cache.", ({ warnings }) => warnings?.length);
  byNode("cit_node_unreachable_objects", "A node's objects that no tenant can reach.", (node) => node.unreachable);
  addGauge(registry, { name: "cit_store_writable", help: "1 while triggers can be accepted." }, async () =>
    Number(await store.isWritable()),
  );
  addGauge(
    registry,
    { name: "cit_coordinators", help: "Coordinators that are running on this store." },
    () => store.coordinators.length,
  );
  addGauge(
    registry,
    { name: "cit_tenants_awaiting_reload", help: "Tenants for which another coordinator has newer settings." },
    () => tenants.agreement.differing.size,
  );
  const expiry = {
    name: "cit_certificate_expiry_timestamp_seconds",
    help: "When tls.cert expires.",
    labelNames: ["key"],
  };
  addGauge(registry, expiry, () => {
    const cert = tenants.config.tls?.cert;
    return cert ? [[{ key: "tls.cert" }, Date.parse(new X509Certificate(cert).validTo) / 1000]] : [];
  });
}

/** Serves `/metrics` on the operator's listener. The metrics cover the coordinator and the requests to `api`. */
export function addMetrics(
  { operator, api }: Record<"operator" | "api", FastifyInstance>,
  { store, roster, tenants }: { store: Store; roster: Roster; tenants: Tenants },
): void {
  const registry = createRegistry();
  countTriggers(registry, store, tenants);
  addGauges(registry, store, roster, tenants);
  const answers = new Counter({
    name: "cit_http_responses_total",
    help: "Answers on the uCDNs' listener, by status.",
    labelNames: ["code"],
    registers: [registry],
  });
  api.addHook("onResponse", (_, { statusCode }, done) => {
    answers.inc({ code: statusCode });
    done();
  });
  operator.get("/metrics", async (_, reply) => {
    // The metrics must be served during an outage of the store too, since they are what shows it.
    await store.catchUp().catch(() => {});
    return reply.type(registry.contentType).send(await registry.metrics());
  });
}
