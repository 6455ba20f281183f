import type { FastifyInstance } from "fastify";
import { z } from "zod";
import type { Audit } from "../access/audit.js";
import { releaseRetired, retire } from "../fleet/retirement.js";
import type { Roster } from "../fleet/roster.js";
import { Denial } from "../scheduler/denial.js";
import type { Scheduler } from "../scheduler/scheduler.js";
import type { Store } from "../store/store.js";
import type { Tenants } from "../tenants.js";
import { Activity, RANGES } from "./activity.js";
import type { TenantsAnswer } from "./answers.js";
import { operatorBehind } from "./guard.js";
import { nodeRoutes } from "./nodes.js";
import { queryOf } from "./query.js";
import { shownMessage } from "./redaction.js";
import { type ById, findTrigger, showDetail, triggerRoutes } from "./triggers.js";

interface Services {
  store: Store;
  roster: Roster;
  tenants: Tenants;
  scheduler: Scheduler;
  audit: Audit;
}

const ActivityQuery = z.object({ range: z.enum(RANGES).default("1h") });

export function operatorRoutes(app: FastifyInstance, { store, roster, tenants, scheduler, audit }: Services): void {
  app.addHook("preHandler", async ({ routeOptions }) => {
    if (routeOptions.url?.startsWith("/api/")) await tenants.catchUp();
  });
  nodeRoutes(app, roster);
  triggerRoutes(app, store, roster, tenants);

  const activity = new Activity();
  store.on("trigger", (after, before) => activity.note(after, before));
  app.get("/api/activity", async (request) => activity.over(queryOf(request, ActivityQuery).range));

  app.get(
    "/api/tenants",
    async (): Promise<TenantsAnswer> => ({
      tenants: tenants.all.map(({ name, hosts, refused }) => ({
        name,
        hosts,
        "refused-hosts": refused,
        "metadata-errors": tenants.catalogueOf(name)?.tree?.faults.map(({ message }) => shownMessage(message)) ?? [],
      })),
    }),
  );

  app.post<ById>("/api/triggers/:id/cancel", async (request) => {
    const trigger = await findTrigger(store, request.params.id);
    const { id, tenant, state } = trigger;
    if (state !== "pending" && state !== "active")
      throw new Denial("conflict", `the trigger is ${state}, and only a pending or active one can be cancelled`);
    const [after = trigger] = await scheduler.cancel({ name: tenant }, [id], "operator");
    audit.record({ event: "cancel", ...operatorBehind(request), trigger: id, tenant });
    return showDetail(after);
  });

  app.post<ById>("/api/nodes/:id/retire", async (request, reply) => {
    await retire(store, roster, request.params.id);
    audit.record({ event: "retire", ...operatorBehind(request), node: request.params.id });
    await releaseRetired(store);
    return reply.code(204).send();
  });
}
