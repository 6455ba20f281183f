import { join } from "node:path";
import type { Log } from "../../shared/log.js";
import type { AgentConfig } from "../config.js";
import { BuiltinCache } from "./builtin/cache.js";
import type { Cache, CacheEntry } from "./cache.js";
import { NginxCache } from "./nginx/cache.js";

export interface CacheContext {
  log: Log;
  /** The indexed entries of one URL, after every change so far. */
  lookup(url: string): Promise<CacheEntry[]>;
}

/** `url` is where a cache that listens for itself serves clients, once it has started. */
export function createCache(config: AgentConfig, context: CacheContext): Cache & { readonly url?: string } {
  const { cache } = config;
  switch (cache.type) {
    case "builtin": {
      const folder = join(config["data-dir"], "cache");
      return new BuiltinCache({ folder, listen: cache.listen, maxSize: cache["max-size"] }, context.log);
    }
    case "nginx":
      return new NginxCache(cache, context.log, context.lookup);
  }
}
