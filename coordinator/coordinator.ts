import { setTimeout as sleep } from "node:timers/promises";
import { backoff } from "../shared/backoff.js";
import type { ListenAddress } from "../shared/config/values.js";
import { messageOf } from "../shared/errors.js";
import { createLog, type Log } from "../shared/log.js";
import type { CoordinatorConfig } from "./config.js";
import { startService } from "./service.js";

export interface Coordinator {
  /** The base URL of the listener for uCDNs and agents. */
  readonly url: string;
  /** The base URL of the operator's listener, if there is one. */
  readonly operatorUrl: string | undefined;
  close(): Promise<void>;
}

export interface RunningCoordinator extends Coordinator {
  readonly log: Log;
  /** Throws `ConfigError`, and then has changed nothing. */
  reload(config: CoordinatorConfig): Promise<void>;
}

function bound(asked: ListenAddress, url: string): ListenAddress {
  return { ...asked, port: asked.port || Number(new URL(url).port) };
}

/**
 * A coordinator that the others have gone on without, or whose store has been restored under it, can trust nothing that
 * it holds in memory. So it is closed, and started anew on the same addresses.
 */
export async function runCoordinator(config: CoordinatorConfig): Promise<RunningCoordinator> {
  const log = createLog(config["log-level"] ?? "warn", { cdn: config["cdn-id"] });
  let service = await startService(config, { api: config.listen, operator: config.operator?.listen }, log);
  const { url, operatorUrl } = service;
  const addresses = {
    api: bound(config.listen, url),
    operator: operatorUrl ? config.operator && bound(config.operator.listen, operatorUrl) : undefined,
  };
  const closing = new AbortController();
  let restarted: Promise<void> = Promise.resolve();

  async function restart(): Promise<void> {
    log.warn("this coordinator has lost its place in the store, and starts anew");
    await service.close().catch(() => {});
    for (let failures = 0; !closing.signal.aborted; failures++) {
      try {
        service = await startService(config, addresses, log);
        return watch();
      } catch (error) {
        log.error({ cause: messageOf(error) }, "it cannot start; trying again");
        await sleep(backoff(failures, 200, 2000), undefined, { signal: closing.signal }).catch(() => {});
      }
    }
  }
  function watch(): void {
    void service.deposed.then(() => {
      if (!closing.signal.aborted) restarted = restart();
    });
  }
  watch();

  return {
    url,
    operatorUrl,
    log,
    reload: (next) => restarted.then(() => service.reload(next)),
    async close() {
      closing.abort();
      await restarted;
      await service.close();
    },
  };
}
