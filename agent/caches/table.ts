import { join } from "node:path";
import type { Log } from "../../shared/log.js";
import type { AgentConfig } from "../config.js";
import type { Sites } from "../sites.js";
import { BuiltinCache } from "./builtin/cache.js";
import type { CacheEntry } from "./cache.js";
import type { Driver } from "./driver.js";
import { embedded } from "./embedded.js";
import { NginxCache } from "./nginx/cache.js";
import { VarnishCache } from "./varnish/cache.js";

export interface CacheContext {
  log: Log;
  sites: Sites;
  /** The indexed entries of one URL, after every change so far. */
  lookup(url: string): Promise<CacheEntry[]>;
}

export function createCache({ cache, "data-dir": dataDir }: AgentConfig, context: CacheContext): Driver {
  const { log, sites, lookup } = context;
  switch (cache.type) {
    case "builtin":
      return new BuiltinCache(
        {
          folder: join(dataDir, "cache"),
          listen: cache.listen,
          tls: cache.tls,
          maxSize: cache["max-size"],
          clientHeaders: cache["client-headers"],
        },
        sites,
        log,
      );
    case "nginx":
      return new NginxCache({ ...cache, dataDir, longestFetchMs: cache["longest-fetch"] }, log, lookup, (url) =>
        sites.passFor(url),
      );
    case "varnish":
      return new VarnishCache({ ...cache, dataDir, longestFetchMs: cache["longest-fetch"] }, log);
    case "embedded":
      return embedded(cache.cache);
  }
}
