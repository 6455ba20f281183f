import { dirname, resolve } from "node:path";
import type { Command } from "commander";
import type { z } from "zod";
import { readConfigFile } from "../shared/config/file.js";
import { ConfigError, parseConfig } from "../shared/config/values.js";
import { messageOf } from "../shared/errors.js";
import type { Log } from "../shared/log.js";
import { setV8Flags } from "./v8-flags.js";

interface Service<Config> {
  schema(folder: string): z.ZodType<Config>;
  /** Throws `ConfigError` for what `--check` should find beyond the schema. */
  check?(config: Config): Promise<void>;
  run(config: Config): Promise<{ log: Log; reload(config: Config): Promise<void>; close(): Promise<void> }>;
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

/**
 * Makes a command run a service from a configuration file. The service reloads the file at SIGHUP, and stops at SIGINT
 * or SIGTERM.
 */
export function runsService<Config>(command: Command, load: () => Promise<Service<Config>>): void {
  command
    .requiredOption("--config <file>", "the configuration file, in YAML or JSON")
    .option("--check", "only validate the file")
    .action(async ({ config: file, check }: { config: string; check?: boolean }) => {
      try {
        const settings = () => {
          const written: { "log-level"?: unknown } = readConfigFile(file);
          return { ...written, "log-level": written["log-level"] ?? "info" };
        };
        const first = settings();
        const { schema, run, check: checkFurther } = await load();
        const parse = (given: object) => parseConfig(schema(dirname(resolve(file))), given);
        const config = parse(first);
        if (check) {
          await checkFurther?.(config);
          return console.log(`${file} is valid`);
        }
        const stopped = untilStopped();
        const starting = run(config);
        process.on("SIGHUP", async () => {
          const running = await starting.catch(() => undefined);
          try {
            await running?.reload(parse(settings()));
            running?.log.info("reloaded");
          } catch (error) {
            running?.log.error(
              { cause: `${file}: ${messageOf(error)}` },
              "not reloaded; the old settings stay in force",
            );
          }
        });
        const service = await starting;
        setV8Flags();
        await stopped;
        await service.close();
      } catch (error) {
        throw error instanceof ConfigError ? new ConfigError(`${file}: ${error.message}`) : error;
      }
    });
}
