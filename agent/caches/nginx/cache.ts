import { realpath } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { ConfigError } from "../../../shared/config/values.js";
import { messageOf } from "../../../shared/errors.js";
import type { Delivery } from "../../../shared/link/messages.js";
import type { Log } from "../../../shared/log.js";
import { SharedPass } from "../../../shared/shared-pass.js";
import { Thread } from "../../../shared/thread.js";
import type { Removing } from "../../index/recent.js";
import type { CacheEntry, CacheObserver } from "../cache.js";
import { CacheUnavailable, type Driver } from "../driver.js";
import { ThroughCache, whyNotStored } from "../through.js";
import { checkAccess } from "./access.js";
import { RECOMMENDED_KEY } from "./key.js";
import { freshSizes } from "./proof.js";
import type { FolderMethods } from "./worker.js";

const POLL_MS = 200;
/** Each file that we change raises events, which the worker must be free to take before the kernel's queue fills. */
const FILES_AT_ONCE = 512;
/** A client can have its whole response a moment before nginx has moved the file into place. */
const LANDING_PAUSES_MS = [1, 4, 15, 50, 200, 700];

const MOST_ROUNDS = 6;
const ROUND_MS = 110;

/** A stock nginx, driven through its cache files. */
export class NginxCache implements Driver {
  readonly ignoresPort = true;
  fault: string | undefined;
  #hosts: string[] | undefined;
  readonly #through: ThroughCache;
  #started: { thread: Thread<FolderMethods>; observer: CacheObserver } | undefined;
  #poll: NodeJS.Timeout | undefined;
  readonly #flushing = new SharedPass(() => this.#takeChanges());
  #warnedOfKey = false;

  constructor(
    readonly settings: { path: string; url: string; dataDir: string; longestFetchMs: number },
    readonly log: Log,
    readonly lookup: (url: string) => Promise<CacheEntry[]>,
    readonly passFor: (url: string) => string,
  ) {
    this.#through = new ThroughCache("nginx", settings.url);
  }

  async start(observer: CacheObserver): Promise<void> {
    const { path, dataDir, longestFetchMs } = this.settings;
    await checkAccess(path);
    const thread = new Thread<FolderMethods>(new URL("./worker.js", import.meta.url));
    this.#started = { thread, observer };
    await thread.call("open", await realpath(path), dataDir, longestFetchMs).catch((error) => {
      throw new ConfigError(`data-dir: ${messageOf(error)}`);
    });
    if (this.#hosts) await thread.call("setHosts", this.#hosts);
  }

  configure({ tenants }: Delivery): void {
    const hosts = tenants.flatMap((tenant) => tenant.hosts);
    if (String(hosts) === String(this.#hosts)) return;
    this.#hosts = hosts;
    const started = this.#started;
    started?.thread.call("setHosts", hosts).then(
      (stale) => stale && started.observer.lostTrack(),
      () => {},
    );
  }

  guard(removal: Removing): Promise<void> {
    return this.#parts().thread.call("guard", removal);
  }

  async *list(): AsyncGenerator<CacheEntry[]> {
    const { thread } = this.#parts();
    clearInterval(this.#poll);
    await this.#flushing.ended();
    await thread.call("restart");
    for (let more = true; more; ) {
      const changes = await thread.call("changes");
      for (const id of changes.removed) this.#parts().observer.removed(id);
      yield changes.stored;
      more = changes.more;
    }
    this.#parts();
    // A fault found here is found again by the next job, which reports it.
    this.#poll = setInterval(() => this.flush().catch(() => {}), POLL_MS);
  }

  flush(): Promise<void> {
    return this.#flushing.run();
  }

  async purge(entries: readonly CacheEntry[]): Promise<void> {
    const { thread, observer } = this.#parts();
    for (const ids of inBatches(entries)) {
      await thread.call("unlink", ids);
      for (const id of ids) observer.removed(id);
    }
  }

  async invalidate(entries: readonly CacheEntry[]): Promise<void> {
    for (const ids of inBatches(entries)) await this.#parts().thread.call("expire", ids);
  }

  async preposition(url: string, signal: AbortSignal): Promise<number> {
    // Soon after a removal a fill is made stale as it lands, and the next request settles it.
    for (let round = 0; round < MOST_ROUNDS; round++) {
      const bytes = await this.#fill(url, signal);
      if (bytes !== "expired") return bytes;
      if (round > 0) await sleep(ROUND_MS, undefined, { signal });
    }
    throw new Error("purges or invalidations kept overtaking it");
  }

  async stop(): Promise<void> {
    const thread = this.#started?.thread;
    this.#started = undefined;
    clearInterval(this.#poll);
    await thread?.call("close").catch(() => {});
    await Promise.all([thread?.close(), this.#through.close()]);
  }

  async #fill(url: string, signal: AbortSignal): Promise<number | "expired"> {
    const askedAt = Math.floor(Date.now() / 1000);
    const { headers, bytes } = await this.#through.get(url, signal, { "cit-preposition": this.passFor(url) });
    const refusal = whyNotStored(headers);
    // nginx may be told to ignore the headers that forbid storing, so even then its files have the last word.
    for (const pause of [...(refusal ? LANDING_PAUSES_MS.slice(0, 3) : LANDING_PAUSES_MS), 0]) {
      const { entries, files } = await this.#filesOf(url);
      const held = freshSizes(url, entries, files, askedAt);
      if (held.includes(bytes)) return bytes;
      if (!refusal && pause !== 1 && files.some((file) => file?.isExpired)) return "expired";
      // A filter such as gunzip makes what is served differ from what is stored.
      if (!refusal && pause === 0 && held.length > 0) return Math.max(...held);
      await sleep(pause, undefined, { signal });
    }
    const advice = `check that the origin gives it a lifetime, that proxy_cache_min_uses is 1, and that nginx caches it in cache.path under the key ${RECOMMENDED_KEY}`;
    throw new Error(`nginx did not store it: ${refusal ?? advice}`);
  }

  async #filesOf(url: string) {
    try {
      const entries = await this.lookup(url);
      return {
        entries,
        files: await this.#parts().thread.call(
          "describe",
          entries.map(({ id }) => id),
        ),
      };
    } catch (error) {
      throw new CacheUnavailable(messageOf(error));
    }
  }

  async #takeChanges(): Promise<void> {
    const { thread, observer } = this.#parts();
    for (let more = true; more; ) {
      const changes = await thread.call("changes");
      if (changes.lost) {
        this.log.warn("changes to nginx's cache folder were missed; reading it again");
        return observer.lostTrack();
      }
      for (const entry of changes.stored) observer.stored(entry);
      for (const id of changes.removed) observer.removed(id);
      if (!changes.more) this.fault = changes.fault;
      if (changes.fault) throw new CacheUnavailable(changes.fault);
      if (changes.strangeKey !== undefined && !this.#warnedOfKey) {
        this.#warnedOfKey = true;
        this.log.warn({ key: changes.strangeKey }, `no trigger can reach files whose key is not ${RECOMMENDED_KEY}`);
      }
      more = changes.more;
    }
  }

  #parts() {
    if (!this.#started) throw new CacheUnavailable("the agent is not following nginx's cache");
    return this.#started;
  }
}

function* inBatches(entries: readonly CacheEntry[]): Generator<string[]> {
  for (let from = 0; from < entries.length; from += FILES_AT_ONCE) {
    yield entries.slice(from, from + FILES_AT_ONCE).map(({ id }) => id);
  }
}
