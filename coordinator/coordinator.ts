import { setTimeout as sleep } from "node:timers/promises";
import type { FastifyInstance } from "fastify";
import type { ListenAddress } from "../shared/config/values.js";
import { listen, stopListening } from "../shared/listen.js";
import { createLog } from "../shared/log.js";
import { Teardown } from "../shared/teardown.js";
import { hasEnded } from "../shared/trigger/trigger.js";
import { capabilitiesRoute } from "./api/capabilities.js";
import { addOpenApi } from "./api/openapi.js";
import { Problem } from "./api/problem.js";
import { Resources } from "./api/resources.js";
import { createApp } from "./api/server.js";
import { addUcdnRoutes } from "./api/ucdn.js";
import { v1Routes } from "./api/v1.js";
import { v2Routes } from "./api/v2.js";
import { Waiting } from "./api/waiting.js";
import type { CoordinatorConfig } from "./config.js";
import { operatorRoutes } from "./console/api.js";
import { Credentials } from "./credentials.js";
import { Fleet } from "./fleet/fleet.js";
import { acceptAgents } from "./fleet/gateway.js";
import { JobLog } from "./fleet/job-log.js";
import { Scheduler } from "./scheduler/scheduler.js";
import { Store } from "./store/store.js";
import { Tenants } from "./tenants.js";

export interface Coordinator {
  /** The base URL of the listener for uCDNs and agents. */
  readonly url: string;
  /** The base URL of the operator's listener, if there is one. */
  readonly operatorUrl: string | undefined;
  close(): Promise<void>;
}

/** Time for the answers that are ready to leave, before their connections are closed. */
const LAST_ANSWERS_MS = 20;

async function serve(app: FastifyInstance, address: ListenAddress, key: string, teardown: Teardown): Promise<string> {
  await app.ready();
  teardown.add(() => stopListening(app.server));
  return listen(app.server, address, key);
}

export function runCoordinator(config: CoordinatorConfig): Promise<Coordinator> {
  const log = createLog(config["log-level"] ?? "warn", { cdn: config["cdn-id"] });
  return Teardown.guard(async (teardown) => {
    const store = await Store.open(config.store);
    teardown.add(() => store.close());
    store.on("trigger", ({ id, tenant, action, state, totals }, before) => {
      if (hasEnded(state) && state !== before?.state)
        log.info({ trigger: id, tenant, action, state, ...totals }, "a trigger has ended");
    });

    const tenants = new Tenants(config, store, log);
    teardown.add(() => tenants.close());
    await tenants.start();
    const fetchesOf = (tenant: string) =>
      config.tenants.find(({ name }) => name === tenant)?.["preposition-concurrency"] ?? 1;
    const fleet = new Fleet(
      store,
      await JobLog.open(store),
      { graceMs: config.agents.grace, delivery: tenants.delivery(), fetchesOf },
      log,
    );
    tenants.on("change", () => fleet.deliver(tenants.delivery()));
    fleet.deliver(tenants.delivery());
    const downstreamOf = (tenant: string) => config.tenants.find(({ name }) => name === tenant)?.downstream ?? [];
    const scheduler = new Scheduler(config, store, tenants, fleet, downstreamOf, log);
    teardown.add(() => scheduler.close());
    teardown.add(() => fleet.close());
    await fleet.start(scheduler);
    await scheduler.resume();

    let operatorUrl: string | undefined;
    if (config.operator) {
      const operator = createApp(log);
      operatorRoutes(operator, config.operator.token, store, fleet.roster, tenants);
      operatorUrl = await serve(operator, config.operator.listen, "operator.listen", teardown);
    }

    const app = createApp(log);
    const waiting = new Waiting(store);
    const services = { scheduler, resources: new Resources(config, store, waiting) };
    const routes = [...v2Routes(services), ...v1Routes(services), capabilitiesRoute(services.resources, fleet.roster)];
    const names = new Credentials(config.tenants.map(({ token, name }) => [token, name]));
    addUcdnRoutes(app, ({ headers }) => tenants.named(names.holderOf(headers.authorization) ?? ""), routes);
    addOpenApi(app, services.resources, routes);
    app.get("/health", async () => {
      if (!(await store.isWritable())) throw new Problem(503, "the store cannot be written");
      return { status: "ok" };
    });
    const disconnectAgents = acceptAgents(app.server, new Credentials([[config.agents.token, true]]), fleet, log);
    const url = await serve(app, config.listen, "listen", teardown);
    teardown.add(async () => {
      // The fleet is closed first, so that the nodes stay on record as connected, and are waited for after a restart.
      fleet.close();
      disconnectAgents();
      waiting.close();
      await sleep(LAST_ANSWERS_MS);
    });

    log.info({ url, operatorUrl }, "started");
    return { url, operatorUrl, close: () => teardown.run() };
  });
}
