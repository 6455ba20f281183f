import type { FastifyReply, FastifyRequest } from "fastify";
import { writeObject } from "../../shared/dialects/content-object.js";
import type { JsonObject } from "../../shared/dialects/dialect.js";
import { DIALECTS } from "../../shared/dialects/table.js";
import { quote } from "../../shared/errors.js";
import { hasEnded } from "../../shared/trigger/trigger.js";
import type { CoordinatorConfig } from "../config.js";
import { namedTargets } from "../scheduler/cutter.js";
import type { Filter } from "../store/collections.js";
import { inPieces } from "../store/schema.js";
import type { Store } from "../store/store.js";
import type { Trigger } from "../store/triggers.js";
import type { Tenant } from "../tenants.js";
import { jsonStream, LazyArray } from "./json-stream.js";
import { Problem } from "./problem.js";
import { holdsTag, Validators, type Version } from "./validators.js";
import { preferredWait, type Waiting } from "./waiting.js";

/** Without `?status=extended`, an error lists no more objects than this. */
const FAILED_OBJECTS_SHOWN = 100;
const PAGE = 1000;
const POLL_S = { changing: 1, settled: 60 };

/** An authenticated request. */
export interface Call {
  request: FastifyRequest;
  reply: FastifyReply;
  tenant: Tenant;
}

export function noSuchTrigger(id: string): Problem {
  return new Problem(404, `there is no trigger ${quote(id)}: it may have been deleted, or have expired`);
}

/** The representations of triggers and collections, whichever edition asks for them. */
export class Resources {
  readonly #validators = new Validators();

  constructor(
    readonly config: CoordinatorConfig,
    readonly store: Store,
    readonly waiting: Waiting,
  ) {}

  /** The base of every URL that is handed out. */
  base({ request }: Call): string {
    const scheme = this.config["behind-tls-proxy"] ? "https" : "http";
    const base = this.config["public-url"] ?? URL.parse(`${scheme}://${request.headers.host ?? ""}`)?.origin;
    if (!base) throw new Problem(400, "the Host header is missing, or names no host");
    return base;
  }

  urlOf(call: Call, trigger: { id: string }): string {
    return `${this.base(call)}/cit/v2/triggers/${trigger.id}`;
  }

  /** Another tenant's trigger does not exist. */
  async find({ tenant }: Call, id: string): Promise<Trigger> {
    const trigger = await this.store.read.triggers.find(id);
    if (trigger?.tenant !== tenant.name) throw noSuchTrigger(id);
    return trigger;
  }

  /** With `Prefer: wait`, answers at the next change if the client has this version, and otherwise at the end. */
  async getTrigger(call: Call, id: string, extended: boolean): Promise<FastifyReply> {
    const { request, reply } = call;
    const conditional = request.headers["if-none-match"] !== undefined;
    const enough = (trigger: Trigger) =>
      conditional ? !holdsTag(request, versionOf(trigger, extended).tag) : hasEnded(trigger.state);
    const trigger = await this.waiting.forTrigger(await this.find(call, id), enough, preferredWait(request), reply);
    if (trigger.deleted) throw noSuchTrigger(id);
    reply.type(DIALECTS[trigger.dialect].mediaType);
    if (this.#validators.apply(request, reply, versionOf(trigger, extended))) return reply.code(304).send();
    const document = await this.store.read.triggers.document(trigger.seq);
    if (!document) throw noSuchTrigger(id);
    return this.#sendShown(reply, trigger, document, extended);
  }

  /** The answer to a request that has created or changed the trigger. */
  sendChanged({ request, reply }: Call, status: number, trigger: Trigger, document: JsonObject): FastifyReply {
    this.#validators.apply(request, reply, versionOf(trigger, false));
    return this.#sendShown(reply.code(status).type(DIALECTS[trigger.dialect].mediaType), trigger, document, false);
  }

  /** A resource that changes with a tenant's triggers. `body` is called unless the answer is a 304. */
  async getListing(
    call: Call,
    mediaType: string,
    version: () => Promise<Omit<Version, "maxAge">>,
    body: () => Promise<object> | object,
  ) {
    const { request, reply, tenant } = call;
    if (request.headers["if-none-match"] !== undefined) {
      const changed = async () => !holdsTag(request, (await version()).tag);
      await this.waiting.forTenant(tenant.name, changed, preferredWait(request), reply);
    }
    const current = await version();
    const resource = `${tenant.name} ${current.resource}`;
    reply.type(mediaType);
    if (this.#validators.apply(request, reply, { ...current, resource, maxAge: POLL_S.changing }))
      return reply.code(304).send();
    return reply.send(jsonStream(await body()));
  }

  async collectionVersion({ tenant }: Call, filter: Filter): Promise<Omit<Version, "maxAge">> {
    const { version, mtime } = await this.store.read.collections.stamp(tenant.name, filter);
    return { resource: JSON.stringify(filter), tag: `${version}-${mtime.toString(36)}`, mtime };
  }

  memberUrls(call: Call, filter: Filter): LazyArray {
    const pages = this.#pages(call, filter);
    const urlOf = (member: { id: string }) => JSON.stringify(this.urlOf(call, member));
    return new LazyArray(async function* () {
      for await (const page of pages) yield page.map(urlOf).join(",");
    });
  }

  async *#pages({ tenant }: Call, filter: Filter) {
    for (let after = 0; ; ) {
      const page = await this.store.read.triggers.members(tenant.name, filter, after, PAGE);
      const last = page.at(-1);
      if (last) yield page;
      if (!last || page.length < PAGE) return;
      after = last.seq;
    }
  }

  #sendShown(reply: FastifyReply, trigger: Trigger, document: JsonObject, extended: boolean): FastifyReply {
    const shown = this.#show(trigger, document, extended);
    const isLazy = extended || trigger.errors.some(({ objects }) => objects);
    return reply.send(isLazy ? jsonStream(shown) : Buffer.from(JSON.stringify(shown)));
  }

  #show(trigger: Trigger, document: JsonObject, extended: boolean): JsonObject {
    const { objects } = this.store.read;
    const dialect = DIALECTS[trigger.dialect];
    const failedObjects = (error: number) =>
      new LazyArray(() => objects.failed(trigger.seq, error, extended ? undefined : FAILED_OBJECTS_SHOWN));
    const shown = dialect.show({ document, status: trigger, cdnId: this.config["cdn-id"], failedObjects });
    if (!extended) return shown;

    function* named() {
      const { request } = trigger.lastPosition > 0 ? dialect.read(document) : { request: undefined };
      for (const piece of inPieces(request ? namedTargets(request) : [], PAGE)) {
        yield JSON.stringify(piece.map(({ object }) => writeObject(object))).slice(1, -1);
      }
    }
    return {
      ...shown,
      objects: new LazyArray(trigger.expansion === "none" ? named : () => objects.expanded(trigger.seq)),
    };
  }
}

function versionOf({ id, version, mtime, state, totals }: Trigger, extended: boolean): Version {
  const kind = extended ? "-extended" : "";
  const maxAge = hasEnded(state) && totals.nodesBehind === 0 ? POLL_S.settled : POLL_S.changing;
  return { resource: id + kind, tag: `${version}-${mtime.toString(36)}${kind}`, mtime, maxAge };
}
