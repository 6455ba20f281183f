import { hash } from "node:crypto";
import type { FastifyRequest } from "fastify";
import { MalformedTrigger } from "../../shared/dialects/dialect.js";
import { v2 } from "../../shared/dialects/v2.js";
import { quote } from "../../shared/errors.js";
import { hasEnded, STATES } from "../../shared/trigger/trigger.js";
import type { Scheduler } from "../scheduler/scheduler.js";
import type { Filter } from "../store/collections.js";
import { canonicalMediaType, readJson, unsupportedMediaType } from "./body.js";
import { Problem } from "./problem.js";
import { type Call, noSuchTrigger, type Resources } from "./resources.js";
import type { Route } from "./ucdn.js";
import { preferredWait } from "./waiting.js";

const INDEX = "application/cdni; ptype=ci-trigger-index.v2";
const COLLECTION = "application/cdni; ptype=ci-trigger-collection.v2";

/** CI/T §3.4.3 */
function wantsExtended(request: FastifyRequest): boolean {
  const { status } = request.query as { status?: unknown };
  if (status === undefined || status === "extended") return status !== undefined;
  throw new Problem(400, `the query parameter status must be "extended", not ${quote(String(status))}`);
}

/** The routes of the 2nd edition. */
export function v2Routes(route: Route, scheduler: Scheduler, resources: Resources): void {
  const { config, store } = resources;

  route("POST", "/cit/v2", async (call) => {
    const { request, reply, tenant, mediaType } = call;
    if (![v2.mediaType, "application/json"].includes(canonicalMediaType(mediaType) ?? ""))
      throw unsupportedMediaType(mediaType, v2.mediaType);
    const reading = read(request.body);
    resources.base(call);
    const created = await scheduler.create(tenant, "v2", reading);
    const trigger = await resources.waiting.forTrigger(
      created,
      ({ state }) => hasEnded(state),
      preferredWait(request),
      reply,
    );
    reply.header("location", resources.urlOf(call, trigger));
    return resources.sendChanged(call, 201, trigger, reading.document);
  });

  route("GET", "/cit/v2", (call) => {
    const view = (path: string, filter?: object) => ({
      ...filter,
      "collection-uri": `${resources.base(call)}/cit/v2/collections/${path}`,
    });
    const filtered = (type: string) => (value: string) =>
      view(`${type}/${value}`, { "filter-type": type, "filter-value": value });
    let index = {};
    const version = async () => {
      const { labels, stamp } = await store.read.collections.labels(call.tenant.name);
      const collections = [view("all"), ...STATES.map(filtered("state")), ...labels.map(filtered("label"))];
      index = {
        "cdn-id": config["cdn-id"],
        staleresourcetime: Math.floor(config.staleresourcetime / 1000),
        collections,
      };
      return {
        resource: "index",
        tag: hash("sha256", JSON.stringify(index), "base64url").slice(0, 22),
        mtime: stamp.mtime,
      };
    };
    return resources.getListing(call, INDEX, version, () => index);
  });

  const collection = (call: Call, filter: Filter, described?: object) =>
    resources.getListing(
      call,
      COLLECTION,
      () => resources.collectionVersion(call, filter),
      () => ({ ...described, "trigger-urls": resources.memberUrls(call, filter) }),
    );

  route("GET", "/cit/v2/collections/all", (call) => collection(call, {}));

  route("GET", "/cit/v2/collections/state/:name", (call, name) => {
    const state = STATES.find((known) => known === name);
    if (!state) throw new Problem(404, `there is no state ${quote(name)}`);
    return collection(call, { states: [state] }, { "filter-type": "state", "filter-value": state });
  });

  route("GET", "/cit/v2/collections/label/:name", async (call, label) => {
    const { version } = await store.read.collections.stamp(call.tenant.name, { label });
    if (!label || version === 0) throw new Problem(404, `no trigger has the label ${quote(label)}`);
    return collection(call, { label }, { "filter-type": "label", "filter-value": label });
  });

  route("GET", "/cit/v2/triggers/:name", (call, id) => resources.getTrigger(call, id, wantsExtended(call.request)));

  route("DELETE", "/cit/v2/triggers/:name", async ({ tenant, reply }, id) => {
    if (!(await scheduler.delete(tenant, id))) throw noSuchTrigger(id);
    return reply.code(204).send();
  });
}

function read(body: unknown) {
  try {
    return v2.read(readJson(body));
  } catch (error) {
    throw error instanceof MalformedTrigger ? new Problem(400, error.message) : error;
  }
}
