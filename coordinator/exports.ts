import { parseConfig } from "../shared/config/values.js";
import { type CoordinatorOptions, coordinatorSchema } from "./config.js";
import { type Coordinator as Listening, runCoordinator } from "./coordinator.js";

export type { CoordinatorOptions };

export interface Coordinator extends Listening {
  /** Does what SIGHUP does to the command. If it rejects, the old options stay in force. */
  reload(options: CoordinatorOptions): Promise<void>;
}

/** The options have the shape of the coordinator's configuration file. Relative paths start from the working folder. */
export async function startCoordinator(options: CoordinatorOptions): Promise<Coordinator> {
  const parse = (given: CoordinatorOptions) => parseConfig(coordinatorSchema(process.cwd()), given);
  const { url, operatorUrl, reload, close } = await runCoordinator(parse(options));
  return { url, operatorUrl, close, reload: async (next) => reload(parse(next)) };
}
