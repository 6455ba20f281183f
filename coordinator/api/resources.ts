import type { FastifyReply } from "fastify";
import type { JsonObject } from "../../shared/dialects/dialect.js";
import { DIALECTS } from "../../shared/dialects/table.js";
import { quote } from "../../shared/errors.js";
import { hasEnded } from "../../shared/trigger/trigger.js";
import type { CoordinatorConfig } from "../config.js";
import { noSuchTrigger } from "../scheduler/denial.js";
import { withHold } from "../scheduler/schedule.js";
import type { Filter } from "../store/collections.js";
import type { Store } from "../store/store.js";
import type { Trigger } from "../store/trigger.js";
import type { Member } from "../store/triggers.js";
import { jsonStream, LazyArray, LazyItems } from "./json-stream.js";
import { Problem } from "./problem.js";
import { POLL_S, showTrigger, versionOf } from "./representation.js";
import { LARGE, Turns } from "./turns.js";
import type { Call } from "./ucdn.js";
import { holdsTag, Validators, type Version } from "./validators.js";
import { preferredWait, type Waiting } from "./waiting.js";

const PAGE = 1000;

/** A resource that changes with a tenant's triggers, or with the fleet. */
export interface Listing {
  mediaType: string;
  /** Whether it holds whole triggers. */
  isLarge?: boolean;
  version(): Promise<Omit<Version, "maxAge">>;
  /** Called after `version`, unless the answer is a 304. */
  body(): object | Promise<object>;
}

/** CI/T §3.4.3 */
export function wantsExtended({ request }: Call): boolean {
  const { status } = request.query as { status?: unknown };
  if (status === undefined || status === "extended") return status !== undefined;
  throw new Problem(400, `the query parameter status must be "extended", not ${quote(String(status))}`);
}

/** Reads triggers and collections, and answers with them, whichever edition asks. */
export class Resources {
  readonly turns = new Turns();
  readonly validators: Validators;
  /** When whatever comes from the configuration may last have changed. */
  readonly startedAt = Date.now();

  constructor(
    readonly config: CoordinatorConfig,
    readonly store: Store,
    readonly waiting: Waiting,
  ) {
    this.validators = new Validators(store.isShared);
    store.on("trigger", (trigger) => {
      for (const extended of trigger.deleted ? [false, true] : [])
        this.validators.forget(versionOf(trigger, extended).resource);
    });
  }

  /** The base of every URL that is handed out. */
  base({ request }: Pick<Call, "request">): string {
    const scheme = this.config["behind-tls-proxy"] || this.config.tls?.cert ? "https" : "http";
    const base = this.config["public-url"] ?? URL.parse(`${scheme}://${request.headers.host ?? ""}`)?.origin;
    if (!base) throw new Problem(400, "the Host header is missing, or names no host");
    return base;
  }

  /** The trigger that the path names. Another tenant's does not exist. */
  async find({ tenant, name }: Call): Promise<Trigger> {
    const trigger = await this.store.read.triggers.find(name);
    if (trigger?.tenant !== tenant.name) throw noSuchTrigger(name);
    return trigger;
  }

  /** With `Prefer: wait`, answers at the next change if the client has this version, and otherwise at the end. */
  async getTrigger(call: Call): Promise<FastifyReply> {
    const { request, reply, tenant } = call;
    const extended = wantsExtended(call);
    const current = async () => withHold(this.store.read, await this.find(call));
    const isKnown = (trigger: Trigger) => holdsTag(request, versionOf(trigger, extended).tag);
    const seconds = preferredWait(request);

    let trigger = await current();
    if (seconds > 0) {
      const enough =
        request.headers["if-none-match"] === undefined
          ? (one: Trigger) => hasEnded(one.state)
          : (one: Trigger) => !isKnown(one);
      // The reason why a trigger is pending changes with the tenant's other triggers.
      if (trigger.state === "pending" && isKnown(trigger))
        await this.waiting.forTenant(tenant.name, async () => enough(await current()), seconds, reply);
      else await this.waiting.forTrigger(trigger, enough, seconds, reply);
      trigger = await current();
    }
    if (this.validators.apply(request, reply, await this.#versionOf(trigger, extended)))
      return reply.code(304).type(DIALECTS[trigger.dialect].mediaType).send();
    return this.#send(call, trigger, undefined, extended);
  }

  /** The answer to a request that has created or changed the trigger. */
  async sendChanged(call: Call, status: number, changed: Trigger, document?: JsonObject): Promise<FastifyReply> {
    const trigger = await withHold(this.store.read, changed);
    this.validators.apply(call.request, call.reply.code(status), await this.#versionOf(trigger, false));
    return this.#send(call, trigger, document, false);
  }

  async getListing(
    { request, reply, tenant }: Call,
    { mediaType, version, body, isLarge = false }: Listing,
  ): Promise<FastifyReply> {
    if (request.headers["if-none-match"] !== undefined) {
      await this.waiting.forTenant(
        tenant.name,
        async () => !holdsTag(request, (await version()).tag),
        preferredWait(request),
        reply,
      );
    }
    const current = await version();
    const resource = `${tenant.name} ${mediaType} ${current.resource}`;
    const unchanged = this.validators.apply(request, reply.type(mediaType), {
      ...current,
      resource,
      maxAge: POLL_S.changing,
    });
    if (unchanged) return reply.code(304).send();
    return this.turns.take(tenant.name, "read", isLarge, async () => reply.send(jsonStream(await body())));
  }

  /** An extended collection changes whenever one of its members does. `variant` tells the representations apart. */
  async collectionVersion({ tenant }: Call, filter: Filter, variant: string): Promise<Omit<Version, "maxAge">> {
    const { collections, queue } = this.store.read;
    const stamp = await (variant === "extended"
      ? collections.anyChange(tenant.name)
      : collections.stamp(tenant.name, filter));
    const mtime = Math.max(stamp.mtime, variant === "extended" ? await queue.lastOpened(tenant.name, Date.now()) : 0);
    return {
      resource: JSON.stringify(filter) + variant,
      tag: `${stamp.version}-${mtime.toString(36)}-${variant}`,
      mtime,
    };
  }

  /** A collection's URLs, and then the triggers at those URLs, less any that have been deleted in between. */
  members(call: Call, filter: Filter): { urls: LazyArray; triggers: LazyItems } {
    const base = this.base(call);
    const listed: number[] = [];
    return {
      urls: new LazyArray(() => this.#urls(call, base, filter, listed)),
      triggers: new LazyItems(() => this.#embedded(listed)),
    };
  }

  /** The JSON of `view` of each label in use. */
  async *labels({ tenant }: Call, view: (label: string) => object): AsyncGenerator<string> {
    for (let page: string[] | undefined; !page || page.length === PAGE; ) {
      page = await this.store.read.collections.labels(tenant.name, page?.at(-1) ?? "", PAGE);
      if (page.length > 0) yield JSON.stringify(page.map(view)).slice(1, -1);
    }
  }

  /** A trigger that waits for others may show another reason after any of them has changed, or its window has started. */
  async #versionOf(trigger: Trigger, extended: boolean): Promise<Version> {
    const version = versionOf(trigger, extended);
    if (trigger.state !== "pending" || trigger.hold?.kind === "window") return version;
    const { mtime } = await this.store.read.collections.anyChange(trigger.tenant);
    return { ...version, mtime: Math.max(mtime, trigger.schedule.window.start ?? 0) };
  }

  async *#urls({ tenant }: Call, base: string, filter: Filter, listed: number[]): AsyncGenerator<string> {
    for (let more = true; more; ) {
      const page = await this.store.read.triggers.members(tenant.name, filter, listed.at(-1) ?? 0, PAGE);
      listed.push(...page.map(({ seq }) => seq));
      if (page.length > 0) yield page.map((member) => JSON.stringify(urlOf(base, member))).join(",");
      more = page.length === PAGE;
    }
  }

  async *#embedded(seqs: number[]): AsyncGenerator<JsonObject> {
    const { read } = this.store;
    for (const seq of seqs) {
      const [[trigger], document] = await Promise.all([read.triggers.get([seq]), read.triggers.document(seq)]);
      if (!trigger || !document) continue;
      yield showTrigger(read.objects, this.config["cdn-id"], await withHold(read, trigger), document, false);
    }
  }

  #send(call: Call, trigger: Trigger, known: JsonObject | undefined, extended: boolean): Promise<FastifyReply> {
    const isLarge = (trigger.size ?? 0) > LARGE;
    return this.turns.take(trigger.tenant, "read", isLarge, () => this.#write(call, trigger, known, extended));
  }

  async #write(
    { reply }: Call,
    trigger: Trigger,
    known: JsonObject | undefined,
    extended: boolean,
  ): Promise<FastifyReply> {
    if (reply.raw.destroyed) return reply.send();
    const document = known ?? (await this.store.read.triggers.document(trigger.seq));
    if (!document) throw noSuchTrigger(trigger.id);
    const shown = await showTrigger(this.store.read.objects, this.config["cdn-id"], trigger, document, extended);
    const isLazy = extended || trigger.errors.length > 1 || trigger.errors.some(({ objects }) => objects);
    return reply
      .type(DIALECTS[trigger.dialect].mediaType)
      .send(isLazy ? jsonStream(shown) : Buffer.from(JSON.stringify(shown)));
  }
}

/** A trigger has one URL, under the endpoint that created it. */
export function urlOf(base: string, { id, dialect }: Member): string {
  return `${base}${DIALECTS[dialect].endpoint}/triggers/${id}`;
}
