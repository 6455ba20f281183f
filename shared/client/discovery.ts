import type { JsonObject } from "../dialects/dialect.js";
import { EDITIONS, type EditionName, listAt, TITLES } from "../dialects/outgoing.js";
import type { State } from "../trigger/trigger.js";
import { hasStatus, TriggerClientError } from "./error.js";
import { objectsAt, textOf } from "./remote-trigger.js";
import { type Answer, shown, type Transport } from "./transport.js";

/** What a server's root resource says of it. */
export interface Root {
  /** Where triggers are created. */
  url: string;
  /** Best first. No resource tells RFC 8007 from its extensions draft, so only sending a trigger can. */
  editions: EditionName[];
  cdnId: string | undefined;
  /** The URLs of its collections, by "all", "state NAME" and "label KEY=VALUE". */
  collections: Map<string, string>;
}

export const LISTINGS = [
  "application/cdni; ptype=ci-trigger-index.v2",
  "application/cdni; ptype=ci-trigger-collection.v2",
  "application/cdni; ptype=ci-trigger-collection;q=0.9",
  "*/*;q=0.1",
].join(", ");

/** RFC 8007 §3 */
const OLDER_COLLECTIONS: Record<State, string> = {
  pending: "coll-pending",
  active: "coll-active",
  cancelling: "coll-active",
  complete: "coll-complete",
  processed: "coll-complete",
  failed: "coll-failed",
  cancelled: "coll-failed",
};

export function absolute(reference: unknown, base: string): string | undefined {
  return typeof reference === "string" ? URL.parse(reference, base)?.href : undefined;
}

function viewsIn(index: JsonObject): [string, unknown][] {
  return objectsAt(index, "collections").map((view) => [
    view["filter-type"] ? `${view["filter-type"]} ${view["filter-value"]}` : "all",
    view["collection-uri"] ?? view.uri,
  ]);
}

function rootIn({ url, json = {} }: Answer): Root | undefined {
  const isIndex = Array.isArray(json.collections);
  if (!isIndex && !Array.isArray(json.triggers)) return undefined;
  const filtered = Object.entries(OLDER_COLLECTIONS).map(([state, link]) => [`state ${state}`, json[link]] as const);
  const collections = new Map<string, string>();
  for (const [name, link] of isIndex ? viewsIn(json) : [["all", json["coll-all"] ?? url] as const, ...filtered]) {
    const target = absolute(link, url);
    if (target) collections.set(name, target);
  }
  const editions = EDITIONS.filter((edition) => (edition === "v2") === isIndex);
  return { url, editions, cdnId: textOf(json["cdn-id"]), collections };
}

/** CI/T §5.1. An endpoint for metadata alone is passed over. */
function advertisedIn({ url, json = {} }: Answer, versions: string[]): string | undefined {
  const endpoints = objectsAt(json, "capabilities")
    .filter((capability) => capability["capability-type"] === "FCI.CITEndpoint")
    .map((capability) => Object(capability["capability-value"]) as JsonObject)
    .filter((endpoint) => String(endpoint["trigger-subjects"] ?? "content").includes("content"));
  const [best] = versions.flatMap((version) =>
    endpoints.filter((endpoint) => listAt(endpoint, "trigger-versions").includes(version)),
  );
  return absolute(best?.["trigger-endpoint-uri"], url);
}

/**
 * A bare origin that has nothing at "/" is taken for a coordinator of ours. With `pinned`, a server that has no root
 * resource to read is taken to create triggers at the URL given.
 */
export async function discover(transport: Transport, pinned?: EditionName, signal?: AbortSignal): Promise<Root> {
  const get = (url: string) => transport.send({ method: "GET", url, headers: { accept: LISTINGS }, signal });
  const versions = pinned ? [pinned === "v2" ? "v2" : "v1"] : ["v2", "v1"];
  const first = await get(transport.root.href)
    .catch((error: unknown) => {
      if (transport.root.pathname !== "/" || !hasStatus(error, 404)) throw error;
      return get(`/cit/${versions[0]}`);
    })
    .catch((error: unknown) => {
      if (!(error instanceof TriggerClientError && hasStatus(error, 404, 405, 501))) throw error;
      if (pinned) return undefined;
      throw new TriggerClientError(`${error.message} (check the URL, or set the edition if it takes only POST)`, error);
    });
  if (!first)
    return { url: transport.root.href, editions: pinned ? [pinned] : [], cdnId: undefined, collections: new Map() };
  const advertised = advertisedIn(first, versions);
  const answer = advertised ? await get(advertised) : first;
  const root = rootIn(answer);
  const refuse = (cause: string) => new TriggerClientError(`GET ${shown(answer.url)}: ${cause}`);
  if (!root) throw refuse("the answer is no trigger index, trigger collection or advertisement of a CI/T endpoint");
  if (!pinned) return root;
  if (!root.editions.includes(pinned)) throw refuse(`this endpoint does not speak ${TITLES[pinned]}`);
  return { ...root, editions: [pinned] };
}
