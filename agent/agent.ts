import { mkdir } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { backoff } from "../shared/backoff.js";
import { ConfigError } from "../shared/config/values.js";
import { messageOf } from "../shared/errors.js";
import type { Delivery } from "../shared/link/messages.js";
import { listen, stopListening } from "../shared/listen.js";
import { createLog, type Log } from "../shared/log.js";
import { parseUrl } from "../shared/match/url.js";
import { Teardown } from "../shared/teardown.js";
import { Thread } from "../shared/thread.js";
import type { Driver } from "./caches/driver.js";
import { createCache } from "./caches/table.js";
import type { AgentConfig } from "./config.js";
import { createEndpoints } from "./endpoints.js";
import { CacheIndex, type IndexThread } from "./index/cache-index.js";
import { Follower } from "./link/follower.js";
import { createMetrics } from "./metrics.js";
import { reload } from "./reload.js";
import { type Client, Sites } from "./sites.js";

export interface Agent {
  /** The base URL of `/ready`, if `listen` is set. */
  readonly url: string | undefined;
  /** Where the built-in cache serves clients. */
  readonly cacheUrl: string | undefined;
  /** What `/ready` would answer now. */
  readiness(): { ready: true } | { ready: false; reason: string };
  /** Whether the tenant's metadata lets this client have the URL now. Throws if the URL is not absolute. */
  authorize(url: string, client: Client): { allowed: true } | { allowed: false; reason: string };
  close(): Promise<void>;
}

export interface RunningAgent extends Agent {
  readonly log: Log;
  /** Throws `ConfigError`, and then has changed nothing. */
  reload(config: AgentConfig): Promise<void>;
}

async function openData(
  folder: string,
  { ignoresPort, longestFetchMs }: Driver,
  teardown: Teardown,
): Promise<IndexThread> {
  // What it makes is short-lived, and V8 would otherwise let that take 48 MB.
  const resourceLimits = { maxYoungGenerationSizeMb: 6 };
  const thread: IndexThread = new Thread(new URL("./index/worker.js", import.meta.url), { resourceLimits });
  teardown.add(() => thread.close());
  teardown.add(() => thread.call("close"));
  try {
    await mkdir(folder, { recursive: true });
    await thread.call("open", folder, { ignoresPort, longestFetchMs });
  } catch (error) {
    throw new ConfigError(`data-dir: ${messageOf(error)}`);
  }
  return thread;
}

async function indexThenFollow(follower: Follower, log: Log, signal: AbortSignal): Promise<void> {
  for (let failures = 0; !signal.aborted; failures++) {
    try {
      await follower.index.sync();
      if (!signal.aborted) follower.start();
      return;
    } catch (error) {
      if (signal.aborted) return;
      follower.indexing = `the cache cannot be indexed: ${messageOf(error)}`;
      log.error({ cause: messageOf(error) }, "the cache cannot be indexed; trying again");
      await sleep(backoff(failures, 200, 10_000), undefined, { signal }).catch(() => {});
    }
  }
}

/** Resolves once the listeners are bound. Indexing and connecting go on from there. */
export function runAgent(config: AgentConfig): Promise<RunningAgent> {
  const log = createLog(config["log-level"] ?? "warn", { node: config["node-id"] });
  return Teardown.guard(async (teardown) => {
    const sites = new Sites();
    const cache = createCache(config, { log, sites, lookup: (url) => index.lookup(url) });
    const thread = await openData(config["data-dir"], cache, teardown);
    const index: CacheIndex = new CacheIndex(thread, cache, log);

    const { delivery } = await thread.call("facts");
    teardown.add(() => cache.stop?.());
    teardown.add(() => index.close());
    const configure = (latest: Delivery) => {
      sites.configure(latest);
      cache.configure?.(latest);
    };
    if (delivery) configure(delivery);
    await cache.start(index);

    const follower = new Follower(config, cache, index, configure, log);
    const stopping = new AbortController();
    const whyUnready = () => (stopping.signal.aborted ? "the agent is stopping" : follower.whyUnready());
    const metrics = createMetrics(follower, () => !whyUnready());
    const endpoints = createEndpoints({ whyUnready, sites, metrics }, config["listen-tls"]);
    const url = config.listen && (await listen(endpoints, config.listen, "listen"));
    teardown.add(() => stopListening(endpoints));
    teardown.add(() => follower.close());
    teardown.add(() => stopping.abort());
    void indexThenFollow(follower, log, stopping.signal);

    log.info({ url, cacheUrl: cache.url }, "started");
    return {
      url,
      cacheUrl: cache.url,
      readiness() {
        const reason = whyUnready();
        return reason ? { ready: false, reason } : { ready: true };
      },
      authorize(asked, client) {
        const access = sites.accessTo(parseUrl(asked), client);
        return access.allowed ? access : { allowed: false, reason: access.reason };
      },
      log,
      reload: async (next) => reload(config, next, { own: endpoints, cache: cache.server }, log),
      close: () => teardown.run(),
    };
  });
}
