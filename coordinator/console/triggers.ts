import type { FastifyInstance } from "fastify";
import { z } from "zod";
import { describeError } from "../../shared/trigger/error.js";
import { stateReason } from "../../shared/trigger/status.js";
import { STATES } from "../../shared/trigger/trigger.js";
import type { Roster } from "../fleet/roster.js";
import { noSuchTrigger } from "../scheduler/denial.js";
import type { Store } from "../store/store.js";
import type { Trigger } from "../store/trigger.js";
import type { Tenants } from "../tenants.js";
import type { TriggerAnswer, TriggerDetail, TriggersAnswer } from "./answers.js";
import { NodePage, queryOf, wholeNumber } from "./query.js";
import { clipped, shownMessage, shownUrl } from "./redaction.js";
import { showResults } from "./results.js";
import { gistOf, showSpecs } from "./specs.js";

const LABELS_LISTED = 3;
const MOST_SHOWN = 50;
/** A larger document is not read for a list, which is asked for again and again. */
const DOCUMENT_BYTES = 8192;

const TriggerQuery = z.object({
  tenant: z.string().optional(),
  state: z.enum(STATES).optional(),
  label: z.string().trim().optional(),
  before: wholeNumber(1).optional(),
  limit: wholeNumber(1, 200).default(50),
});

export type ById = { Params: { id: string } };

export async function findTrigger(store: Store, id: string): Promise<Trigger> {
  const trigger = await store.read.triggers.find(id);
  if (!trigger) throw noSuchTrigger(id);
  return trigger;
}

function showTrigger(trigger: Trigger, labelsShown: number): TriggerAnswer {
  const { id, tenant, action, state, labels, ctime, startedAt, endedAt = Date.now(), totals } = trigger;
  const reason = stateReason(trigger);
  return {
    id,
    tenant,
    action: clipped(action, 40),
    "dry-run": trigger.dryRun && true,
    state,
    "state-reason": reason && shownMessage(reason),
    labels: labels.slice(0, labelsShown),
    "labels-count": labels.length,
    ctime: Math.floor(ctime / 1000),
    "duration-ms": startedAt === undefined ? undefined : Math.max(endedAt - startedAt, 0),
    "objects-count": totals.objects,
    "objects-size": totals.bytes,
    "nodes-count": totals.nodes,
  };
}

export function showDetail(trigger: Trigger): TriggerDetail {
  const { version, dialect, schedule, errors } = trigger;
  return {
    ...showTrigger(trigger, MOST_SHOWN),
    version,
    edition: dialect,
    priority: schedule.priority,
    errors: errors
      .slice(0, MOST_SHOWN)
      .map((error) => ({ error: error.code, description: shownMessage(describeError(error)) })),
    "errors-count": errors.length,
    "dry-run-sample": trigger.dryRun?.sample.map(shownUrl),
  };
}

export function triggerRoutes(app: FastifyInstance, store: Store, roster: Roster, tenants: Tenants): void {
  const { listing, triggers, collections } = store.read;

  app.get("/api/triggers", async (request): Promise<TriggersAnswer> => {
    const { tenant, limit, ...filter } = queryOf(request, TriggerQuery);
    const names = tenants.all.map(({ name }) => name);
    const sought = tenant ? [tenant] : names;
    const found = await listing.newest({ ...filter, tenants: sought, limit: limit + 1 });
    const page = found.slice(0, limit);
    const documents = await listing.smallDocuments(page, DOCUMENT_BYTES);
    const states = Object.fromEntries(STATES.map((state) => [state, 0]));
    for (const { state, size } of await collections.sizes(sought))
      if (state) states[state] = (states[state] ?? 0) + size;
    const listed = (await triggers.get(page)).reverse().filter(({ deleted }) => !deleted);
    return {
      triggers: listed.map((trigger) => {
        const document = documents.get(trigger.seq);
        return { ...showTrigger(trigger, LABELS_LISTED), ...(document && gistOf(trigger.dialect, document)) };
      }),
      next: found.length > limit ? page.at(-1) : undefined,
      states,
      tenants: names,
    };
  });

  app.get<ById>("/api/triggers/:id", async ({ params }) => showDetail(await findTrigger(store, params.id)));

  app.get<ById>("/api/triggers/:id/specs", async ({ params }) => {
    const { seq, dialect } = await findTrigger(store, params.id);
    const document = await triggers.document(seq);
    if (!document) throw noSuchTrigger(params.id);
    return showSpecs(dialect, document);
  });

  app.get<ById>("/api/triggers/:id/nodes", async (request) =>
    showResults(store, roster, await findTrigger(store, request.params.id), queryOf(request, NodePage)),
  );
}
