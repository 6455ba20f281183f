import { parseConfig } from "../shared/config/values.js";
import { type Agent, runAgent } from "./agent.js";
import { type AgentOptions, agentSchema } from "./config.js";

export type { Agent, AgentOptions };

/** The options have the shape of the agent's configuration file. Relative paths start from the working folder. */
export async function startAgent(options: AgentOptions): Promise<Agent> {
  return runAgent(parseConfig(agentSchema(process.cwd()), options));
}
export type { Area, Cache, CacheEntry, CacheObserver } from "./caches/cache.js";
