import { parseConfig } from "../shared/config/values.js";
import { type CoordinatorOptions, coordinatorSchema } from "./config.js";
import { type Coordinator, runCoordinator } from "./coordinator.js";

export type { Coordinator, CoordinatorOptions };

/** The options have the shape of the coordinator's configuration file. Relative paths start from the working folder. */
export async function startCoordinator(options: CoordinatorOptions): Promise<Coordinator> {
  return runCoordinator(parseConfig(coordinatorSchema(process.cwd()), options));
}
