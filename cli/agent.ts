import type { Command } from "commander";
import { runsService } from "./service.js";

export function agentCommand(program: Command): void {
  runsService(program.command("agent").description("run the agent of one cache node"), async () => ({
    schema: (await import("../agent/config.js")).agentSchema,
    run: (await import("../agent/agent.js")).runAgent,
  }));
}
