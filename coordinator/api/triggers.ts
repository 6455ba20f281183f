import type { FastifyReply } from "fastify";
import type { Dialect, Reading } from "../../shared/dialects/dialect.js";
import { DIALECTS, type DialectName, dialectsAt } from "../../shared/dialects/table.js";
import { readChange, TriggerChange, v2 } from "../../shared/dialects/v2.js";
import { canonicalMediaType } from "../../shared/media-type.js";
import { hasEnded } from "../../shared/trigger/trigger.js";
import { summaryOf } from "../access/audit.js";
import { excessOf } from "../limits.js";
import type { Scheduler } from "../scheduler/scheduler.js";
import type { IdempotencyKey } from "../store/idempotency.js";
import type { Trigger } from "../store/trigger.js";
import { unsupportedMediaType } from "./body.js";
import { Problem } from "./problem.js";
import { digestOf, versionOf } from "./representation.js";
import { type Resources, urlOf } from "./resources.js";
import { LARGE } from "./turns.js";
import type { Call, Content, Route } from "./ucdn.js";
import { preferredWait } from "./waiting.js";

type Endpoint = Dialect["endpoint"];

export interface Services {
  scheduler: Scheduler;
  resources: Resources;
}

/** The edition that a request's media type names. Plain JSON is the endpoint's own. */
export function dialectOf({ mediaType }: Call, endpoint: Endpoint): DialectName {
  const sent = canonicalMediaType(mediaType);
  const editions = dialectsAt(endpoint);
  const [name] =
    editions.find(([, { requestType }]) => sent === "application/json" || sent === requestType.toLowerCase()) ?? [];
  if (!name)
    throw unsupportedMediaType(
      mediaType,
      editions.map(([, { requestType }]) => requestType),
    );
  return name;
}

export function shownAs(dialects: [DialectName, Dialect][]): Content {
  return Object.fromEntries(dialects.map(([, { mediaType, shownSchema }]) => [mediaType, shownSchema]));
}

function sortedKeys(value: unknown): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) return value.map(sortedKeys);
  const entries = Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1));
  return Object.fromEntries(entries.map(([name, item]) => [name, sortedKeys(item)]));
}

/** Two bodies are the same if they are the same JSON, however it is laid out. */
function idempotencyKey({ request }: Call, dialect: DialectName, body: object): IdempotencyKey | undefined {
  const key = request.headers["idempotency-key"]?.toString().replace(/^"(.*)"$/, "$1");
  if (key === undefined) return undefined;
  if (key === "" || key.length > 255) throw new Problem(400, "Idempotency-Key: it must have 1 to 255 characters");
  return { key, digest: digestOf([dialect, sortedKeys(body)]) };
}

const bodySize = ({ request }: Call) => (Buffer.isBuffer(request.body) ? request.body.length : 0);

/** A short regex can be a large program. */
function isCostly({ request }: Reading): boolean {
  const searches = (request?.specs ?? []).flatMap((spec) => (spec.kind === "search" ? spec.search.text : []));
  return searches.join().length > 1000 || searches.some((text) => /\{\d*,?\d\d/.test(text));
}

/** `instead` may find the body to be another command, and answer that. */
export async function createTrigger(
  { scheduler, resources }: Services,
  call: Call,
  dialect: DialectName,
  instead?: (body: object) => Promise<void> | undefined,
): Promise<FastifyReply> {
  const { request, reply, tenant } = call;
  const base = resources.base(call);
  const isLarge = bodySize(call) > LARGE;
  const created = await resources.turns.take(tenant.name, "write", isLarge, async () => {
    const body = call.json();
    const other = instead?.(body);
    if (other) return other.then(() => undefined);
    const reading = DIALECTS[dialect].read(body);
    const excess = excessOf(reading, resources.config.limits);
    if (excess) throw new Problem(413, excess);
    const create = () => scheduler.create(tenant, dialect, reading, idempotencyKey(call, dialect, body));
    const made = await resources.turns.take(tenant.name, "write", !isLarge && isCostly(reading), create);
    if (made.isNew)
      call.audit("create", {
        trigger: made.trigger.id,
        action: reading.action.slice(0, 100),
        ...summaryOf(reading.request),
      });
    return { document: reading.document, ...made };
  });
  if (!created) return reply;
  const trigger = await resources.waiting.forTrigger(
    created.trigger,
    ({ state }) => hasEnded(state),
    preferredWait(request),
    reply,
  );
  reply.header("location", urlOf(base, trigger));
  const mayHaveChanged = !created.isNew || created.trigger.state === "pending";
  return resources.sendChanged(call, 201, trigger, mayHaveChanged && !trigger.deleted ? undefined : created.document);
}

/** RFC 9110 §13.1.1 and §13.1.4. What holds a pending trigger back is not part of it, so that part of the tag is not compared. */
function preconditions({ request }: Call) {
  const { "if-match": tags, "if-unmodified-since": since } = request.headers;
  return (trigger: Trigger) => {
    if (tags === undefined) return !(Date.parse(since ?? "") + 1000 <= trigger.mtime);
    const current = `"${versionOf({ ...trigger, hold: undefined }).tag}`;
    return tags.split(",").some((tag) => tag.trim() === "*" || tag.trim().startsWith(current));
  };
}

async function changeTrigger({ scheduler, resources }: Services, call: Call): Promise<FastifyReply> {
  const { request, reply, tenant, name } = call;
  const { dialect, size = 0, action } = await resources.find(call);
  const { refusesChanges } = DIALECTS[dialect];
  if (refusesChanges) {
    throw new Problem(refusesChanges, "a trigger of this edition of CI/T cannot be changed", {
      allow: "GET, HEAD, DELETE",
    });
  }
  if (request.method === "PUT")
    throw new Problem(405, "a trigger is changed by POST", { allow: "GET, HEAD, POST, DELETE" });
  dialectOf(call, v2.endpoint);
  // Any change has the whole trigger read again, and one of more than a few words may bring new regexes.
  const changed = await resources.turns.take(
    tenant.name,
    "write",
    size > LARGE / 100 || bodySize(call) > 100,
    async () => {
      const { attributes, state } = readChange(call.json());
      const after = await scheduler.change(tenant, name, { attributes, state, expects: preconditions(call) });
      const names = Object.keys(attributes)
        .slice(0, 10)
        .map((one) => one.slice(0, 100));
      const targets = attributes.specs ? summaryOf(v2.read({ action, specs: attributes.specs }).request) : {};
      call.audit(state === "cancelled" ? "cancel" : "change", { trigger: name, attributes: names, state, ...targets });
      return after;
    },
  );
  const trigger = await resources.waiting.forTrigger(
    changed,
    ({ state }) => hasEnded(state),
    preferredWait(request),
    reply,
  );
  return resources.sendChanged(call, trigger.state === "cancelling" ? 202 : 200, trigger);
}

/** The routes of a trigger's own URL. */
export function triggerRoutes(services: Services, endpoint: Endpoint): Route[] {
  const url = `${endpoint}/triggers/:name`;
  const shown = shownAs(dialectsAt(endpoint));
  const change = (call: Call) => changeTrigger(services, call);
  const refused = { url, summary: "Refused", answers: {}, handle: change };
  const modification: Partial<Route> = {
    summary: "Change, activate or cancel a trigger",
    parameters: ["Prefer", "If-Match"],
    body: { [v2.requestType]: TriggerChange },
    answers: { 200: shown, 202: shown },
  };
  return [
    {
      method: "GET",
      url,
      summary: "Read a trigger",
      parameters: ["Prefer", "status"],
      answers: { 200: shown },
      handle: (call) => services.resources.getTrigger(call),
    },
    { method: "POST", ...refused, ...(endpoint === v2.endpoint && modification) },
    { method: "PUT", ...refused },
    {
      method: "DELETE",
      url,
      summary: "Delete a trigger, and stop it if it is running",
      answers: { 204: {} },
      parameters: ["If-Match"],
      async handle(call) {
        await services.scheduler.delete(call.tenant, call.name, preconditions(call));
        call.audit("delete", { trigger: call.name });
        return call.reply.code(204).send();
      },
    },
  ];
}
