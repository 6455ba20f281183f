import { hash } from "node:crypto";
import type { Created } from "../../shared/client/endpoint.js";
import { hasStatus, TriggerClientError } from "../../shared/client/error.js";
import { Poller } from "../../shared/client/poller.js";
import type { RemoteTrigger } from "../../shared/client/remote-trigger.js";
import { type EditionName, Inexpressible } from "../../shared/dialects/outgoing.js";
import { toPortable } from "../../shared/dialects/portable.js";
import type { Order } from "../../shared/trigger/cascaded.js";
import type { Forward, ForwardKey, Passage } from "../store/forwards.js";
import type { Tables } from "../store/tables.js";
import type { Link } from "./link.js";
import { passageOf, Relay } from "./outcome.js";
import type { News } from "./record.js";
import { inTransit } from "./transit.js";

export interface Surroundings {
  cdnId: string;
  read: Tables;
  hostsOf(tenant: string): readonly string[];
  record(key: ForwardKey, news: News): Promise<void>;
}

const LATE_POLL_MS = { shortest: 500, longest: 600_000 };

/** The requests that take one trigger to one dCDN, follow it there, and stop it. Each stores what it has learnt. */
export class Courier {
  /** Whether the dCDN may have created the trigger without our hearing of it. */
  #mayExist: boolean;
  #poller: Poller | undefined;

  constructor(
    readonly around: Surroundings,
    { passage }: Forward,
  ) {
    this.#mayExist = passage.edition !== undefined;
  }

  /** Even a trigger that is no longer wanted is sent again if it may have arrived, as only that tells its URL. */
  async deliver(forward: Forward, link: Link, signal: AbortSignal): Promise<void> {
    const { read, record } = this.around;
    const { endpoint } = link;
    if (forward.order && !this.#mayExist) return record(forward, { passage: { endedAt: Date.now(), behind: false } });
    let { passage } = forward;

    const post = async (edition: EditionName, body: string): Promise<Created> => {
      // The same body from two triggers is two triggers, so the key is made of what is this one's alone.
      const key = hash("sha256", `${forward.triggerId} ${forward.dcdn} ${edition}`, "base64url");
      const existed = this.#mayExist;
      this.#mayExist = true;
      return endpoint.create(edition, body, key, signal).catch((error: unknown) => {
        if (error instanceof TriggerClientError && error.hadNoEffect) this.#mayExist = existed;
        throw error;
      });
    };
    const postAnew = async (edition: EditionName, { cdnId }: { cdnId: string | undefined }) => {
      passage = { ...passage, cdnId };
      const source = await this.#source(forward);
      if (!source || source.trigger.withdrawn) return undefined;
      // RFC 8007 §4.6. The 2nd edition leaves finding a loop to the receiver.
      if (edition !== "v2" && cdnId !== undefined && source.portable.cdnPath.includes(cdnId)) return undefined;
      const outgoing = inTransit(source.portable, this.#hop(forward, link, edition));
      if (!outgoing) return undefined;
      const body = JSON.stringify(outgoing.body);
      const cdnPath = [...source.portable.cdnPath, this.around.cdnId];
      passage = { ...passage, edition, cdnPath };
      await record(forward, { passage, body });
      return post(edition, body);
    };
    const send = async () => {
      const { edition: earlier } = passage;
      const body = this.#mayExist ? await read.forwards.body(forward) : undefined;
      // A repeat must be the very same request, whatever has been discovered or configured since.
      if (earlier && body && earlier !== "draft09") return post(earlier, body);
      // If the extensions draft is refused now, it was the first time too.
      return endpoint.inBestEdition(
        (edition, root) => (edition === earlier && body ? post(edition, body) : postAnew(edition, root)),
        signal,
      );
    };

    try {
      const created = await link.command(send);
      if (!created) return await record(forward, { passage: { endedAt: Date.now(), behind: false } });
      const delivered = { ...forward, passage: { ...passage, url: created.url } };
      const news = created.trigger && (await this.#newsOf(delivered, link, created.trigger));
      await record(forward, { ...news, passage: { url: created.url, ...news?.passage } });
    } catch (error) {
      if (!(error instanceof Inexpressible)) throw error;
      const refusal = this.#relay(link, passage).own(
        { code: error.code, ...error.at },
        `was not sent the trigger: ${error.message}`,
      );
      await record(forward, { passage: { endedAt: Date.now(), behind: false }, errors: [refusal] });
    }
  }

  /** Gives the pause before the next poll. */
  async follow(forward: Forward, link: Link, url: string, signal: AbortSignal): Promise<number> {
    const { read, record } = this.around;
    const { endedAt } = forward.passage;
    if (endedAt !== undefined && (await read.triggers.get([forward.trigger]))[0]?.deleted !== false) {
      await record(forward, { passage: { behind: false } });
      return 0;
    }
    if (this.#poller?.endpoint !== link.endpoint) this.#poller = new Poller(link.endpoint, url);
    const poller = this.#poller;
    const { trigger, pauseMs } = await (endedAt === undefined
      ? link.poll(poller, signal)
      : link.pollLate(poller, signal));
    // Until the news is stored, the next poll must not be told that there is none.
    this.#poller = undefined;
    const news = trigger && (await this.#newsOf(forward, link, trigger));
    if (news) await record(forward, news);
    this.#poller = poller;

    const now = { ...forward.passage, ...news?.passage };
    if (now.endedAt === undefined) return pauseMs;
    if (!now.behind) return 0;
    // A node may be away for good, so the longer it has been, the less often we ask.
    const { shortest, longest } = LATE_POLL_MS;
    return Math.max(pauseMs, shortest, Math.min((Date.now() - now.endedAt) / 4, longest));
  }

  /** A dCDN need not support either order, and may have ended the trigger already (CI/T §3.3, §3.5). */
  async obey(forward: Forward, link: Link, url: string, order: Order, signal: AbortSignal): Promise<void> {
    const { edition = "v2", cdnPath = [], endedAt } = forward.passage;
    const unless = (error: unknown, ...statuses: number[]) => {
      if (!hasStatus(error, ...statuses)) throw error;
    };
    const cancel = () =>
      link.endpoint.cancel(url, edition, cdnPath, signal).catch((error) => unless(error, 400, 403, 404, 405, 409, 501));
    const remove = () =>
      link.endpoint.delete(url, signal).catch(async (error) => {
        unless(error, 403, 404, 405, 410, 501);
        if (endedAt === undefined && !hasStatus(error, 404, 410)) await cancel();
      });
    await link.command<unknown>(order === "cancel" ? cancel : remove);
    const gone = order === "delete" && { endedAt: endedAt ?? Date.now(), behind: false };
    await this.around.record(forward, { passage: { obeyed: order, ...gone } });
  }

  async #newsOf(forward: Forward, link: Link, trigger: RemoteTrigger): Promise<News> {
    const passage = passageOf(trigger, forward.passage);
    if (passage.endedAt === undefined || forward.passage.endedAt !== undefined) return { passage };
    const sent = trigger.errors.length > 0 ? await this.#sent(forward, link) : undefined;
    const relay = this.#relay(link, forward.passage);
    return {
      passage,
      errors: relay.errorsOf(trigger, sent, forward.order !== undefined),
      sample: relay.sampleOf(trigger),
    };
  }

  /** What was sent is not kept, so it is made again. That fails if the settings have changed in the meantime. */
  async #sent(forward: Forward, link: Link) {
    const source = await this.#source(forward);
    try {
      return source && inTransit(source.portable, this.#hop(forward, link, forward.passage.edition ?? "v2"));
    } catch (error) {
      if (error instanceof Inexpressible) return undefined;
      throw error;
    }
  }

  async #source({ trigger: seq }: Forward) {
    const { triggers } = this.around.read;
    const [[trigger], document] = await Promise.all([triggers.get([seq]), triggers.document(seq)]);
    return trigger && document && { trigger, portable: toPortable(trigger.dialect, document) };
  }

  #hop({ tenant }: Forward, { settings }: Link, edition: EditionName) {
    const { cdnId, hostsOf } = this.around;
    return { cdnId, edition, hosts: hostsOf(tenant), rewrites: settings["rewrite-hosts"] };
  }

  #relay({ settings }: Link, { cdnId }: Passage): Relay {
    return new Relay(this.around.cdnId, settings, cdnId);
  }
}
