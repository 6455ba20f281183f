import { z } from "zod";
import { DIALECTS, dialectsAt } from "../../shared/dialects/table.js";
import { v2 } from "../../shared/dialects/v2.js";
import { quote } from "../../shared/errors.js";
import { STATES } from "../../shared/trigger/trigger.js";
import type { Filter } from "../store/collections.js";
import { LazyArray } from "./json-stream.js";
import { Problem } from "./problem.js";
import { digestOf } from "./representation.js";
import { type Resources, wantsExtended } from "./resources.js";
import { createTrigger, dialectOf, type Services, shownAs, triggerRoutes } from "./triggers.js";
import type { Call, Route } from "./ucdn.js";

const ROOT = v2.endpoint;
const INDEX = "application/cdni; ptype=ci-trigger-index.v2";
const COLLECTION = "application/cdni; ptype=ci-trigger-collection.v2";

const filter = { "filter-type": z.enum(["state", "label"]).optional(), "filter-value": z.string().optional() };
const Index = z.object({
  "cdn-id": z.string(),
  staleresourcetime: z.int().min(1),
  collections: z.array(z.object({ ...filter, "collection-uri": z.string() })),
});
const Collection = z.object({
  ...filter,
  "trigger-urls": z.array(z.string()),
  "trigger-objects": z.array(z.union(Object.values(DIALECTS).map(({ shownSchema }) => shownSchema))).optional(),
});

function getIndex(resources: Resources, call: Call) {
  const { config, store } = resources;
  const view = (path: string) => ({ "collection-uri": `${resources.base(call)}${ROOT}/collections/${path}` });
  const filtered = (type: "state" | "label") => (value: string) => ({
    "filter-type": type,
    "filter-value": value,
    ...view(`${type}/${value}`),
  });
  const fixed = { "cdn-id": config["cdn-id"], staleresourcetime: Math.floor(config.staleresourcetime / 1000) };
  async function version() {
    const stamp = await store.read.collections.labelsChange(call.tenant.name);
    return {
      resource: "index",
      tag: digestOf([fixed, view(""), stamp]),
      mtime: Math.max(stamp.mtime, resources.startedAt),
    };
  }
  async function* collections() {
    yield JSON.stringify([view("all"), ...STATES.map(filtered("state"))]).slice(1, -1);
    yield* resources.labels(call, filtered("label"));
  }
  const body = () => ({ ...fixed, collections: new LazyArray(collections) });
  return resources.getListing(call, { mediaType: INDEX, version, body });
}

function collectionRoute(
  resources: Resources,
  path: string,
  summary: string,
  filterOf: (call: Call) => Promise<Filter>,
): Route {
  async function handle(call: Call) {
    const extended = wantsExtended(call);
    const chosen = await filterOf(call);
    const described = call.name ? { "filter-type": chosen.label ? "label" : "state", "filter-value": call.name } : {};
    const { urls, triggers } = resources.members(call, chosen);
    return resources.getListing(call, {
      mediaType: COLLECTION,
      isLarge: extended,
      version: () => resources.collectionVersion(call, chosen, extended ? "extended" : "v2"),
      body: () => ({ ...described, "trigger-urls": urls, "trigger-objects": extended ? triggers : undefined }),
    });
  }
  return {
    method: "GET",
    url: `${ROOT}/collections/${path}`,
    summary,
    parameters: ["Prefer", "status"],
    answers: { 200: { [COLLECTION]: Collection } },
    handle,
  };
}

/** The routes of the 2nd edition. */
export function v2Routes(services: Services): Route[] {
  const { resources } = services;
  return [
    {
      method: "GET",
      url: ROOT,
      summary: "The trigger index",
      answers: { 200: { [INDEX]: Index } },
      handle: (call) => getIndex(resources, call),
    },
    {
      method: "POST",
      url: ROOT,
      summary: "Create a trigger",
      parameters: ["Prefer", "Idempotency-Key"],
      body: { [v2.requestType]: v2.requestSchema },
      answers: { 201: shownAs(dialectsAt(ROOT)) },
      handle: (call) => createTrigger(services, call, dialectOf(call, ROOT)),
    },
    collectionRoute(resources, "all", "All triggers", async () => ({})),
    collectionRoute(resources, "state/:name", "The triggers in one state", async ({ name }) => {
      const state = STATES.find((known) => known === name);
      if (!state) throw new Problem(404, `there is no state ${quote(name)}`);
      return { states: [state] };
    }),
    collectionRoute(resources, "label/:name", "The triggers with one label", async ({ tenant, name: label }) => {
      const { version } = await resources.store.read.collections.stamp(tenant.name, { label });
      if (!label || version === 0) throw new Problem(404, `no trigger has the label ${quote(label)}`);
      return { label };
    }),
    ...triggerRoutes(services, ROOT),
  ];
}
