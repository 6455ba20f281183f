import { dirname, resolve } from "node:path";
import type { Command } from "commander";
import type { z } from "zod";
import { readConfigFile } from "../shared/config/file.js";
import { ConfigError, parseConfig } from "../shared/config/values.js";

interface Service<Config> {
  schema(folder: string): z.ZodType<Config>;
  run(config: Config): Promise<{ close(): Promise<void> }>;
}

/** Resolves at the first SIGINT or SIGTERM. A second one ends the process at once. */
export function untilStopped(): Promise<void> {
  return new Promise((resolve) => {
    const stop = () => {
      process.off("SIGINT", stop).off("SIGTERM", stop);
      resolve();
    };
    process.on("SIGINT", stop).on("SIGTERM", stop);
  });
}

/** Makes a command run a service from a configuration file. */
export function runsService<Config>(command: Command, load: () => Promise<Service<Config>>): void {
  command
    .requiredOption("--config <file>", "the configuration file, in YAML or JSON")
    .option("--check", "only validate the file")
    .action(async ({ config: file, check }: { config: string; check?: boolean }) => {
      try {
        const settings = { "log-level": "info", ...readConfigFile(file) };
        const { schema, run } = await load();
        const config = parseConfig(schema(dirname(resolve(file))), settings);
        if (check) return console.log(`${file} is valid`);
        const stopped = untilStopped();
        const service = await run(config);
        await stopped;
        await service.close();
      } catch (error) {
        throw error instanceof ConfigError ? new ConfigError(`${file}: ${error.message}`) : error;
      }
    });
}
