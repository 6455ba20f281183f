import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { FastifyInstance } from "fastify";
import type { ListenAddress } from "../shared/config/values.js";
import { listen, stopListening } from "../shared/listen.js";
import type { Log } from "../shared/log.js";
import { Slots } from "../shared/slots.js";
import { Teardown } from "../shared/teardown.js";
import { renewCertificate } from "../shared/tls.js";
import { hasEnded } from "../shared/trigger/trigger.js";
import { Audit } from "./access/audit.js";
import { Gate } from "./access/gate.js";
import { capabilitiesRoute } from "./api/capabilities.js";
import { addOpenApi } from "./api/openapi.js";
import { Problem } from "./api/problem.js";
import { Resources } from "./api/resources.js";
import { createApp } from "./api/server.js";
import { addUcdnRoutes } from "./api/ucdn.js";
import { v1Routes } from "./api/v1.js";
import { v2Routes } from "./api/v2.js";
import { Waiting } from "./api/waiting.js";
import { type CoordinatorConfig, listenerTls } from "./config.js";
import { operatorRoutes } from "./console/api.js";
import { pageRoutes } from "./console/assets.js";
import { guardOperator } from "./console/guard.js";
import { Fleet } from "./fleet/fleet.js";
import { Gateway } from "./fleet/gateway.js";
import { addMetrics } from "./metrics.js";
import { prepareReload } from "./reload.js";
import { Scheduler } from "./scheduler/scheduler.js";
import { shownUrl } from "./store/postgres.js";
import { Store } from "./store/store.js";
import { Tenants } from "./tenants.js";

export interface Service {
  readonly url: string;
  readonly operatorUrl: string | undefined;
  reload(config: CoordinatorConfig): Promise<void>;
  close(): Promise<void>;
  /** Resolves if it can no longer use the store, and has to be started anew. */
  readonly deposed: Promise<unknown>;
}

export interface Addresses {
  api: ListenAddress;
  operator: ListenAddress | undefined;
}

/** Time for the answers that are ready to leave, before their connections are closed. */
const LAST_ANSWERS_MS = 20;

async function serve(app: FastifyInstance, address: ListenAddress, key: string, teardown: Teardown): Promise<string> {
  await app.ready();
  teardown.add(() => stopListening(app.server));
  return listen(app.server, address, key);
}

/** Puts a coordinator's parts together. */
export function startService(config: CoordinatorConfig, addresses: Addresses, log: Log): Promise<Service> {
  return Teardown.guard(async (teardown) => {
    const audit = new Audit(log);
    audit.open(config["audit-log"]);
    teardown.add(() => audit.open(undefined));
    const store = await Store.open(config.store);
    teardown.add(() => store.close());
    const deposed = once(store, "deposed");
    store.on("cut-off", (cause) => log.error({ cause }, "the store cannot be used; requests get 503 until it can"));
    store.on("notice", (message, cause) => log.warn({ cause }, message));
    store.on("trigger", ({ id, tenant, action, state, totals, dryRun }, before) => {
      if (hasEnded(state) && state !== before?.state && store.isOwnEvent)
        log.info({ trigger: id, tenant, action, dryRun: dryRun && true, state, ...totals }, "a trigger has ended");
    });

    const tenants = new Tenants(config, store, log);
    teardown.add(() => tenants.close());
    await tenants.start();
    const fetchesOf = (tenant: string) =>
      config.tenants.find(({ name }) => name === tenant)?.["preposition-concurrency"] ?? 1;
    const awaitsMetadata = (tenant: string) => tenants.isBehindOn(tenant);
    const fleet = new Fleet(
      store,
      { graceMs: config.agents.grace, delivery: tenants.delivery(), fetchesOf, awaitsMetadata },
      log,
    );
    tenants.on("change", () => fleet.deliver(tenants.delivery()));
    tenants.on("caught-up", () => fleet.pumpSoon());
    const downstreamOf = (tenant: string) => config.tenants.find(({ name }) => name === tenant)?.downstream ?? [];
    const scheduler = new Scheduler(config, store, tenants, fleet, downstreamOf, log);
    teardown.add(() => scheduler.close());
    teardown.add(() => fleet.close());
    await fleet.start(scheduler);
    await scheduler.start();

    const gate = new Gate(config);
    const app = createApp(config.limits, listenerTls(config), log);
    const operatorTls = () => {
      const tls = listenerTls(config);
      // A browser would ask its user to pick a certificate.
      return tls && { ...tls, "client-ca": undefined };
    };
    const operator = config.operator && createApp(config.limits, operatorTls(), log);
    if (operator) {
      guardOperator(operator, gate);
      addMetrics({ operator, api: app }, { store, roster: fleet.roster, tenants });
      operatorRoutes(operator, { store, roster: fleet.roster, tenants, scheduler, audit });
      await pageRoutes(operator);
    }
    const operatorUrl =
      operator && addresses.operator && (await serve(operator, addresses.operator, "operator.listen", teardown));

    app.server.prependListener("secureConnection", (socket) => gate.certificates.greet(socket));
    const waiting = new Waiting(store);
    const services = { scheduler, resources: new Resources(config, store, waiting) };
    const routes = [...v2Routes(services), ...v1Routes(services), capabilitiesRoute(services.resources, fleet.roster)];
    addUcdnRoutes(app, { gate, tenants, audit }, routes);
    addOpenApi(app, services.resources, routes);
    app.get("/health", async () => {
      if (!(await store.isWritable())) throw new Problem(503, "the store cannot be written", { "retry-after": "5" });
      return { status: "ok" };
    });
    const gateway = new Gateway(app.server, gate, fleet, log);
    const url = await serve(app, addresses.api, "listen", teardown);
    teardown.add(async () => {
      // The fleet is closed first, so that the nodes stay on record as connected, and are waited for after a restart.
      const closed = fleet.close();
      gateway.close();
      waiting.close();
      await Promise.all([closed, sleep(LAST_ANSWERS_MS)]);
    });

    const reloads = new Slots(1);
    let isClosing = false;
    const reload = async (next: CoordinatorConfig) => {
      if (isClosing) throw new Error("the coordinator is stopping");
      const adopt = prepareReload(config, next, log);
      audit.open(next["audit-log"]);
      await tenants.agreement.announce(next).catch((error) => {
        audit.open(config["audit-log"]);
        throw error;
      });
      adopt();
      renewCertificate(app.server, listenerTls(config));
      if (operator) renewCertificate(operator.server, operatorTls());
      gate.reload();
      await gateway.recheck();
      await tenants.reload(() => isClosing);
      audit.record({ event: "reload", by: "operator" });
    };
    teardown.add(() => {
      isClosing = true;
      return reloads.run(async () => {});
    });

    log.info({ url, operatorUrl, store: store.isShared ? shownUrl(config.store) : config.store }, "started");
    return {
      url,
      operatorUrl,
      deposed,
      reload: (next) => reloads.run(() => reload(next)),
      close: () => teardown.run(),
    };
  });
}
