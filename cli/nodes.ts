import type { Command } from "commander";
import { type ServerFlags, withExamples, withJsonFlag, withServerFlags } from "./client/flags.js";

const EXAMPLES = ['cit nodes --url http://127.0.0.1:8008 --token "$OPERATOR_TOKEN"', "cit nodes --json"];

export function nodesCommand(program: Command): void {
  const command = withServerFlags(
    program.command("nodes").description("show the fleet, as the coordinator's operator"),
    "the operator's listener (default: $CIT_OPERATOR_URL, or else $CIT_URL)",
    "the operator's token (default: $CIT_OPERATOR_TOKEN, or else $CIT_TOKEN)",
  );
  withExamples(withJsonFlag(command), EXAMPLES).action(async (flags: ServerFlags) => {
    const { printFleet } = await import("./nodes/fleet.js");
    await printFleet(flags);
  });
}
