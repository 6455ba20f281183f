import { isDeepStrictEqual } from "node:util";
import { ConfigError } from "../../../shared/config/values.js";
import { messageOf } from "../../../shared/errors.js";
import { LastingThread } from "../../../shared/lasting-thread.js";
import type { Log } from "../../../shared/log.js";
import type { TenantHosts } from "../../../shared/match/hosts.js";
import { parseUrl } from "../../../shared/match/url.js";
import { PeriodicTask } from "../../../shared/periodic-task.js";
import { SharedPass } from "../../../shared/shared-pass.js";
import type { CacheEntry } from "../cache.js";
import {
  CacheUnavailable,
  type Copy,
  type Driver,
  type EarlierIndex,
  type Listing,
  type Observer,
  type PreparedRemoval,
  type Progress,
  type RequestHeaders,
  type Warmed,
} from "../driver.js";
import { type Removing, reachByUrl } from "../reach.js";
import type { Change } from "../stored-entry.js";
import type { Action } from "./commands.js";
import { requestsOf } from "./resolution.js";
import type { RowsRemoved } from "./row-removal.js";
import type { VarnishSettings } from "./settings.js";
import { Warmer } from "./warmer.js";
import type { Resolved, State, Taken, VarnishMethods } from "./worker.js";

const MAINTAIN_MS = 2000;

const REWRITES_URLS =
  "a node's cache may rewrite these URLs, so one of them may still lead to an object that was stored under another name";

/** JSON crosses between threads faster than objects do. */
const asJson = (removals: readonly Removing[]) =>
  JSON.stringify(removals.map(({ action, selectors, hosts }) => ({ action, selectors, hosts })));

/** Varnish, followed through its log and changed through cit.vcl. */
export class VarnishCache implements Driver {
  readonly longestFetchMs: number;
  readonly thread: LastingThread<VarnishMethods>;
  progress: Progress | undefined;
  fault: string | undefined;
  warnings: string[] = [];
  listsAll = false;
  vclVersion: number | undefined;
  warmer: Warmer | undefined;
  #observer: Observer | undefined;
  #maintenance: PeriodicTask | undefined;
  #following = false;
  #tenants: TenantHosts[] = [];
  readonly #flushing = new SharedPass(() => this.#flush());
  /** The resolutions that have come with a flush, as JSON. They hold only for the attachment that has made them. */
  #resolved = new WeakMap<readonly Removing[], string>();
  #state = "";

  constructor(
    readonly settings: VarnishSettings,
    readonly log: Log,
  ) {
    this.longestFetchMs = settings.longestFetchMs;
    this.thread = new LastingThread(new URL("./worker.js", import.meta.url), {
      log,
      reopen: (next) => next.call("open", settings),
      onDeath: () => this.#observer?.lostTrack(),
    });
  }

  async start(observer: Observer): Promise<void> {
    await this.thread.call("open", this.settings).catch((error) => {
      throw new ConfigError(`data-dir: ${messageOf(error)}`);
    });
    this.#observer = observer;
    const maintain = async () => {
      if (this.#following && !this.settings.isInspecting) this.#handOn(await this.thread.call("maintain"));
    };
    this.#maintenance = new PeriodicTask(MAINTAIN_MS, maintain, (error) => {
      this.fault = messageOf(error);
      this.#state = "";
    });
  }

  configure({ tenants }: { tenants: readonly TenantHosts[] }): void {
    this.#tenants = tenants.map(({ name, hosts }) => ({ name, hosts }));
    this.thread.call("configure", this.#tenants).catch(() => {});
  }

  async list(earlier?: EarlierIndex): Promise<Listing> {
    // Attaching ends the last run of varnishlog, which must not be taken for a loss.
    this.#following = false;
    this.#resolved = new WeakMap();
    // A worker that has been started again does not know the tenants.
    await this.thread.call("configure", this.#tenants);
    const listeners = await this.thread.call("attach");
    if (!isDeepStrictEqual(listeners, this.warmer?.listeners)) {
      void this.warmer?.close();
      this.warmer = new Warmer(this.settings.url, listeners, (error) => this.thread.call("dropError", error));
      this.#state = "";
    }
    const { isWhole, total } = await this.thread.call("beginListing", earlier?.checkpoint);
    void this.#follow();
    return { isWhole, batches: this.#pages(total) };
  }

  async reportCheckpoint(): Promise<void> {
    const { taken, checkpoint } = await this.thread.call("checkpoint");
    this.#handOn(taken);
    this.#observer?.checkpoint(checkpoint);
  }

  /** Varnish starts empty after a power cut, so none of its removals can be undone. */
  syncToDisk(): void {}

  flush(coming?: readonly Removing[]): Promise<void> {
    return coming ? this.#flush(coming) : this.#flushing.run();
  }

  /** The cit.vcl of release 0.1.0 does not show what the operator's VCL makes of a URL. */
  isUncheckedOn(): boolean {
    return this.vclVersion === 1;
  }

  async purge(entries: readonly CacheEntry[]): Promise<void> {
    await this.#remove("purge", entries);
  }

  async invalidate(entries: readonly CacheEntry[]): Promise<void> {
    await this.#remove("invalidate", entries);
  }

  async prepare(action: Action, removals: readonly Removing[]): Promise<PreparedRemoval> {
    const json = this.#resolved.get(removals) ?? (await this.thread.call("resolve", asJson(removals)));
    const resolutions: Resolved[] = JSON.parse(json);
    const reaches = resolutions.map(({ reach }) => reach);
    const taken = new Set<string>();
    const hasTags = reaches.some(({ tags }) => tags);
    let hadUncounted = false;
    return {
      notes: resolutions.some(({ mayMissNames }) => mayMissNames) ? [REWRITES_URLS] : [],
      reachOf: (removal) => reaches[removals.indexOf(removal)] ?? reachByUrl(removal),
      remove: async (entries) => {
        const removed = await this.#remove(action, entries);
        // The variants of an object share their names, but need not share their tags.
        hadUncounted ||= removed.hadUncounted || (removed.hadOthers && hasTags);
        // Varnish has taken all that is under these hashes, so the URLs that lead to them need no request of their own.
        for (const hash of removed.hashes.split(" ")) taken.add(hash);
      },
      removeUnlisted: async () => {
        const unsent = requestsOf(resolutions, taken);
        if (unsent.length === 0 && this.listsAll && !hasTags) return hadUncounted;
        return (await this.thread.call("removeUnlisted", action, unsent, reaches)) || hadUncounted;
      },
    };
  }

  async preposition(url: string, signal: AbortSignal, request: RequestHeaders): Promise<Warmed> {
    if (!this.warmer) throw new CacheUnavailable("Varnish's listeners are not known yet");
    const { wasHit, ...warmed } = await this.warmer.warm(url, signal, request);
    // Under the cit.vcl of release 0.1.0 the index has an object only under the name that was hashed.
    return { ...warmed, mayBeUnlisted: wasHit || this.vclVersion === 1 };
  }

  async *read(url: string, entries: readonly CacheEntry[], largest: number): AsyncGenerator<Copy> {
    const { authority: host, path, query } = parseUrl(url);
    // A buffer comes from the other thread as a plain array of bytes.
    const asCopy = (copy: Copy) => ("bytes" in copy ? { ...copy, bytes: Buffer.from(copy.bytes) } : copy);
    for (const { id } of entries) yield* (await this.thread.call("readRow", id, largest)).map(asCopy);
    yield* (await this.thread.call("readUnlisted", { host, target: path + query }, largest)).map(asCopy);
  }

  async stop(): Promise<void> {
    this.#observer = undefined;
    await this.thread.call("close").catch(() => {});
    await Promise.all([this.thread.close(), this.warmer?.close(), this.#maintenance?.close()]);
  }

  async *#pages(total: number): AsyncGenerator<Change[]> {
    const progress = { done: 0, total };
    this.progress = progress;
    for (let isLast = false; !isLast; ) {
      const page = await this.thread.call("page");
      progress.done += page.changes.length;
      isLast = page.isLast;
      yield page.changes;
    }
  }

  async #flush(coming?: readonly Removing[]): Promise<void> {
    const resolved = this.#resolved;
    const [taken, resolutions] = await this.thread.call("flush", coming && asJson(coming));
    if (coming && resolutions) resolved.set(coming, resolutions);
    this.#handOn(taken);
    if (this.fault) throw new CacheUnavailable(this.fault);
  }

  async #remove(action: Action, entries: readonly CacheEntry[]): Promise<RowsRemoved> {
    const ids = entries.map(({ id }) => id);
    const [removed, taken] = await this.thread.call("remove", action, ids);
    this.#handOn(taken);
    return removed;
  }

  async #follow(): Promise<void> {
    this.#following = true;
    while (this.#following && this.#observer) {
      await this.thread.call("next").then(
        (taken) => this.#handOn(taken),
        () => {
          this.#following = false;
        },
      );
    }
  }

  #takeState(json: string): void {
    const { fault, warnings, hasGap, vclVersion, protos }: State = JSON.parse(json);
    this.#state = json;
    for (const warning of warnings) if (!this.warnings.includes(warning)) this.log.warn(warning);
    Object.assign(this, { fault, warnings, vclVersion, listsAll: !hasGap });
    if (this.warmer) this.warmer.seenProtos = protos;
  }

  #handOn([changes, state, broken]: Taken): void {
    if (state !== this.#state) this.#takeState(state);
    for (const change of changes) {
      if (typeof change === "string") this.#observer?.removed(change);
      else this.#observer?.stored(change);
    }
    if (!broken || !this.#following) return;
    this.#following = false;
    if (this.#observer) this.log.warn({ cause: broken }, "lost track of Varnish's log; reading it again");
    this.#observer?.lostTrack();
  }
}
