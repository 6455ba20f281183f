import { ConfigError } from "../../../shared/config/values.js";
import { messageOf } from "../../../shared/errors.js";
import type { Log } from "../../../shared/log.js";
import { SharedPass } from "../../../shared/shared-pass.js";
import { Thread } from "../../../shared/thread.js";
import type { Area, CacheEntry, CacheObserver } from "../cache.js";
import { CacheUnavailable, type Driver } from "../driver.js";
import { ThroughCache, whyNotStored } from "../through.js";
import { checkParameters } from "./setup.js";
import type { Taken, VarnishMethods } from "./worker.js";

/** A mark in the log is where the agent takes up reading after a restart, so the ring should always hold a recent one. */
const MARK_EVERY_MS = 2000;

/** Varnish, followed through its log and changed through cit.vcl. */
export class VarnishCache implements Driver {
  readonly longestFetchMs: number;
  fault: string | undefined;
  listsAll = false;
  readonly #through: ThroughCache;
  readonly #thread = new Thread<VarnishMethods>(new URL("./worker.js", import.meta.url));
  #observer: CacheObserver | undefined;
  #marking: NodeJS.Timeout | undefined;
  #following = false;
  readonly #flushing = new SharedPass(async () => {
    this.#handOn(await this.#thread.call("flush"));
    if (this.fault) throw new CacheUnavailable(this.fault);
  });

  constructor(
    readonly settings: { url: string; instance?: string; dataDir: string; longestFetchMs: number },
    readonly log: Log,
  ) {
    this.longestFetchMs = settings.longestFetchMs;
    this.#through = new ThroughCache("Varnish", settings.url);
  }

  async start(observer: CacheObserver): Promise<void> {
    await this.#thread.call("open", this.settings.dataDir, this.settings.url).catch((error) => {
      throw new ConfigError(`data-dir: ${messageOf(error)}`);
    });
    this.#observer = observer;
    // A fault found here is found again by the next job, which reports it.
    this.#marking = setInterval(() => this.#following && this.flush().catch(() => {}), MARK_EVERY_MS);
  }

  async *list(): AsyncGenerator<CacheEntry[]> {
    const { instance } = this.settings;
    const doubt = await checkParameters(instance);
    const hasGap = await this.#thread.call("attach", instance);
    this.listsAll = !hasGap;
    if (doubt) this.log.warn(doubt);
    if (hasGap)
      this.log.warn("Varnish holds objects that its log no longer shows; until it restarts, counts are a lower bound");
    if (!this.#following) void this.#follow();
    for (
      let page = await this.#thread.call("page", "0");
      page.length > 0;
      page = await this.#thread.call("page", page.at(-1)?.id ?? "")
    ) {
      yield page;
    }
  }

  flush(): Promise<void> {
    return this.#flushing.run();
  }

  purge(entries: readonly CacheEntry[]): Promise<void> {
    return this.#remove("PURGE", entries);
  }

  invalidate(entries: readonly CacheEntry[]): Promise<void> {
    return this.#remove("INVALIDATE", entries);
  }

  removeUnlisted(areas: readonly Area[]): Promise<boolean> {
    return this.#thread.call("removeUnlisted", areas);
  }

  async preposition(url: string, signal: AbortSignal): Promise<number> {
    // Varnish stores a body as the origin coded it, and would otherwise unzip it for us.
    const { headers, bytes } = await this.#through.get(url, signal, { "cit-probe": "1", "accept-encoding": "gzip" });
    if (headers["cit-stored"] === "true") return bytes;
    if (!headers["cit-stored"])
      throw new CacheUnavailable("Varnish's answer did not pass through the vcl_deliver of cit.vcl");
    throw new Error(
      `Varnish did not store it: ${whyNotStored(headers) ?? "its VCL passes it, or gives it no lifetime"}`,
    );
  }

  async stop(): Promise<void> {
    this.#observer = undefined;
    clearInterval(this.#marking);
    await this.#thread.call("close").catch(() => {});
    await Promise.all([this.#thread.close(), this.#through.close()]);
  }

  async #remove(method: "PURGE" | "INVALIDATE", entries: readonly CacheEntry[]): Promise<void> {
    const ids = entries.map(({ id }) => id);
    this.#handOn(await this.#thread.call("remove", method, ids));
  }

  async #follow(): Promise<void> {
    this.#following = true;
    while (this.#following && this.#observer) {
      await this.#thread.call("next").then(
        (taken) => this.#handOn(taken),
        () => {
          this.#following = false;
        },
      );
    }
  }

  #handOn({ changes, broken, fault, hasGap }: Taken): void {
    this.listsAll = !hasGap;
    this.fault = fault;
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
