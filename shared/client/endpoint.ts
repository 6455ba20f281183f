import type { JsonObject } from "../dialects/dialect.js";
import type { EditionName } from "../dialects/outgoing.js";
import { DIALECTS } from "../dialects/table.js";
import { absolute, discover, LISTINGS, type Root } from "./discovery.js";
import { hasStatus, TriggerClientError } from "./error.js";
import { type RemoteTrigger, triggerIn } from "./remote-trigger.js";
import { type Answer, shown, Transport, type TransportOptions } from "./transport.js";

export interface EndpointOptions extends TransportOptions {
  /** The edition to speak. By default it is the best one that the server has. */
  edition?: EditionName;
}

export interface Created {
  url: string;
  /** A server need not send the trigger back. */
  trigger: RemoteTrigger | undefined;
}

const ROOT_KEPT_MS = 3600_000;

/** One CI/T server. Each method makes one attempt, and throws `TriggerClientError` or the signal's reason. */
export class Endpoint {
  readonly transport: Transport;
  /** Whether it honours `Prefer: wait`; undefined until that has been tried. */
  holdsRequests: boolean | undefined;
  readonly #pinned: EditionName | undefined;
  #known: { root: Root; until: number } | undefined;

  constructor(options: EndpointOptions) {
    this.transport = new Transport(options);
    this.#pinned = options.edition;
  }

  async root(signal?: AbortSignal): Promise<Root> {
    if (this.#known && this.#known.until > Date.now()) return this.#known.root;
    const root = await discover(this.transport, this.#pinned, signal);
    this.#known = { root, until: Date.now() + ROOT_KEPT_MS };
    return root;
  }

  /**
   * Calls `attempt` with each edition that the server may speak, best first, until one is not refused as a foreign
   * one. A server that ignores media types finds no trigger in a later edition's command, and answers 400.
   */
  async inBestEdition<T>(attempt: (edition: EditionName, root: Root) => Promise<T>, signal?: AbortSignal): Promise<T> {
    const root = await this.root(signal);
    const [best = "v2", next] = root.editions;
    try {
      return await attempt(best, root);
    } catch (error) {
      // It may have acted, so the older edition cannot be tried in its place.
      if (next && error instanceof TriggerClientError && error.status === 500)
        throw new TriggerClientError(
          `${error.message} (if it speaks only RFC 8007, set the edition to ${next})`,
          error,
        );
      if (!next || !hasStatus(error, 400, 406, 415, 422, 501)) throw error;
      // A 400 may be about this one trigger, so it proves nothing until the older edition has been accepted.
      if (hasStatus(error, 415)) root.editions = [next];
      const outcome = await attempt(next, root);
      root.editions = [next];
      return outcome;
    }
  }

  async create(edition: EditionName, body: string, key: string, signal?: AbortSignal): Promise<Created> {
    const { url: root } = await this.root(signal);
    const headers = { "content-type": DIALECTS[edition].requestType, "idempotency-key": `"${key}"` };
    const answer = await this.transport
      .send({ method: "POST", url: root, headers, body, signal })
      .catch((error: unknown) => {
        if (hasStatus(error, 404, 405, 410) || (edition === "v2" && hasStatus(error, 415))) this.#known = undefined;
        // That is how a server says that it is still working on the first request with this key.
        if (error instanceof TriggerClientError && error.status === 409)
          throw new TriggerClientError(error.message, { ...error, transient: true });
        throw error;
      });
    const url = absolute(answer.header("location"), answer.url);
    if (!url) throw new TriggerClientError(`POST ${shown(root)}: the answer (${answer.status}) has no Location header`);
    // Such a server has found nothing to do in the command, and would report that as complete.
    if (edition === "draft09" && answer.json && "trigger" in answer.json && !("trigger.v2" in answer.json)) {
      const cause = "the answer is in RFC 8007, so the server has not understood the extensions draft";
      throw new TriggerClientError(`POST ${shown(root)}: ${cause}`, { status: 415, hadNoEffect: true });
    }
    return { url, trigger: this.#triggerIn(answer, url) };
  }

  /** The trigger in the answer to a GET. */
  read(answer: Answer): RemoteTrigger {
    const trigger = this.#triggerIn(answer, answer.url);
    if (trigger) return trigger;
    throw new TriggerClientError(
      `GET ${shown(answer.url)}: the answer is no trigger, or has no state that CI/T defines`,
    );
  }

  async get(url: string, signal?: AbortSignal): Promise<RemoteTrigger> {
    return this.read(await this.transport.send({ method: "GET", url, signal }));
  }

  /** The URLs in one of `Root.collections`; undefined if the server has no such collection. */
  async list(name: string, signal?: AbortSignal): Promise<string[] | undefined> {
    // Collections by label come and go.
    if (name.startsWith("label ")) this.#known = undefined;
    const url = (await this.root(signal)).collections.get(name);
    if (!url) return undefined;
    const answer = await this.transport.send({ method: "GET", url, headers: { accept: LISTINGS }, signal });
    const members = answer.json?.["trigger-urls"] ?? answer.json?.triggers;
    if (!Array.isArray(members)) throw new TriggerClientError(`GET ${shown(url)}: the answer is no trigger collection`);
    return members.flatMap((member) => absolute(member, answer.url) ?? []);
  }

  /** CI/T §3.2 */
  async modify(url: string, changes: JsonObject, signal?: AbortSignal): Promise<RemoteTrigger | undefined> {
    const headers = { "content-type": DIALECTS.v2.requestType };
    const answer = await this.transport.send({ method: "POST", url, headers, body: JSON.stringify(changes), signal });
    return this.#triggerIn(answer, answer.url);
  }

  /** CI/T §3.3, and RFC 8007 §4.3, whose answer has no body. */
  async cancel(url: string, edition: EditionName, cdnPath: string[], signal?: AbortSignal) {
    if (edition === "v2") return this.modify(url, { state: "cancelled" }, signal);
    const headers = { "content-type": DIALECTS[edition].requestType };
    const body = JSON.stringify({ cancel: [url], "cdn-path": cdnPath });
    await this.transport.send({ method: "POST", url: (await this.root(signal)).url, headers, body, signal });
    return undefined;
  }

  async delete(url: string, signal?: AbortSignal): Promise<void> {
    await this.transport.send({ method: "DELETE", url, signal });
  }

  #triggerIn(answer: Answer, url: string): RemoteTrigger | undefined {
    return triggerIn(answer, url, (text) => this.transport.withoutToken(text));
  }
}
