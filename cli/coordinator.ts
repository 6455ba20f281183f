import type { Command } from "commander";
import { runsService } from "./service.js";

export function coordinatorCommand(program: Command): void {
  runsService(
    program.command("coordinator").description("run the coordinator, which uCDNs and agents connect to"),
    async () => ({
      schema: (await import("../coordinator/config.js")).coordinatorSchema,
      run: (await import("../coordinator/coordinator.js")).runCoordinator,
    }),
  );
}
