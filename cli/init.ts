import type { Command } from "commander";
import { filled, withExamples } from "./client/flags.js";
import type { Site } from "./init/templates.js";

const EXAMPLES = ["cit init", "cit init /etc/cit --host video.example.com --origin https://origin.example.com"];

export function initCommand(program: Command): void {
  const command = program
    .command("init")
    .description("write a coordinator.yaml and an agent.yaml with fresh tokens")
    .argument("[folder]", "where to write them", filled, ".")
    .option("--host <host>", "the host that the first tenant publishes content under", "video.example.com")
    .option("--origin <url>", "where that content is fetched from (default: the host itself)");
  withExamples(command, EXAMPLES).action(async (folder: string, site: Site) => {
    const { initialise } = await import("./init/write.js");
    initialise(folder, site);
  });
}
