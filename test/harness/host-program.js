// A program that embeds the agent beside the example's cache, for tests that have to signal or measure its process.
import { readFileSync } from "node:fs";
import { startAgent } from "../../dist/agent/exports.js";
import { memoryCache } from "../../examples/memory-cache.js";

const config = JSON.parse(readFileSync(process.argv.at(-1), "utf8"));
const { server, cache } = memoryCache(config.cache.origin);
server.listen(config.cache.port, "127.0.0.1");
const agent = await startAgent({ ...config, cache: { ...cache, longestFetchMs: config.cache.longestFetchMs } });
process.once("SIGTERM", () => agent.close().then(() => process.exit()));
