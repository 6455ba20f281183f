import { randomUUID } from "node:crypto";
import {
  type CoordinatorMessage,
  type Delivery,
  type Job,
  type JobResult,
  NO_TENANT,
  PROTOCOL_VERSION,
  type Status,
  type Welcome,
} from "../../shared/link/messages.js";
import type { Log } from "../../shared/log.js";
import { withoutPort } from "../../shared/match/url.js";
import type { Driver } from "../caches/driver.js";
import type { AgentConfig } from "../config.js";
import type { CacheIndex } from "../index/cache-index.js";
import { JobRunner } from "../jobs/runner.js";
import { whyUnready } from "../readiness.js";
import { Dialler, type Peer, type Send } from "./dialler.js";

const STATUS_MS = 250;
/** In a status, which has to stay within what the coordinator takes as one message. */
const MOST_TENANTS = 1000;

/** The agent's side of the link: it follows the coordinator's log, and knows whether the node is up to date. */
export class Follower implements Peer {
  /** Why the agent has not begun to follow the log yet. */
  indexing: string | undefined = "building the index of the cache";
  onReport: ((action: string, result: JobResult, ms: number) => void) | undefined;
  readonly #run = randomUUID();
  readonly #dialler: Dialler;
  readonly #runner: JobRunner;
  #welcome: Welcome | undefined;
  #owners: { of: Delivery; byHost: Map<string, string> } | undefined;
  #caughtUp: boolean | undefined;
  #status: { send: Send; last?: string } | undefined;
  /** The jobs that are waiting for a lease, by position. */
  readonly #leases = new Map<number, (fetches: number) => void>();
  #timer: NodeJS.Timeout | undefined;

  constructor(
    readonly config: AgentConfig,
    readonly cache: Driver,
    readonly index: CacheIndex,
    readonly configure: (delivery: Delivery) => void,
    readonly log: Log,
  ) {
    this.#dialler = new Dialler(config, this, log);
    this.#runner = new JobRunner(cache, index, config, log, () => this.#sendStatus());
  }

  /** To be called once the index is built: until then the node would only hold triggers up. */
  start(): void {
    this.indexing = undefined;
    this.#timer = setInterval(() => this.#sendStatus(), STATUS_MS);
    this.#dialler.dial();
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    await this.#dialler.close();
    await this.#runner.stop();
  }

  get isConnected(): boolean {
    return this.#dialler.trouble === undefined;
  }

  whyUnready(): string | undefined {
    const { trouble, lastHeard } = this.#dialler;
    const { graceMs = 0, heartbeatMs = 0 } = this.#welcome ?? {};
    // A closed link is waited for through the grace; a silent one through the heartbeats that it may miss.
    const patience = trouble ? graceMs / 2 : heartbeatMs * 2;
    return whyUnready({
      indexing: this.index.trouble ?? this.indexing,
      fault: this.cache.fault,
      caughtUp: this.#caughtUp,
      resetting: this.#runner.resetting,
      stuck: this.#stuck()[0]?.cause,
      disconnected: trouble,
      outOfTouch: this.config["when-disconnected"] === "drain" && performance.now() - lastHeard > patience,
    });
  }

  async opened(send: Send): Promise<void> {
    const { instance, log, position } = await this.index.thread.call("facts");
    const { "node-id": node, location, tier, cache } = this.config;
    send({
      type: "hello",
      protocol: PROTOCOL_VERSION,
      node,
      instance,
      run: this.#run,
      log,
      position,
      location,
      timeZone: this.#runner.timeZone,
      tier,
      cache: cache.type,
    });
  }

  async received(message: CoordinatorMessage, send: Send): Promise<void> {
    switch (message.type) {
      case "welcome":
        if (message.behind || message.reset) this.#caughtUp = false;
        this.configure(message.delivery);
        await this.#runner.adopt(message);
        this.#welcome = message;
        this.#caughtUp = !message.behind;
        this.#status = { send };
        return this.#sendStatus();
      case "job":
        return this.#take(this.#withinTenant(message), send);
      case "delivery":
        return this.#deliver(message);
      case "log":
        return this.index.thread.call("renameLog", message.log);
      case "caught-up":
        this.#caughtUp = true;
        return this.#sendStatus();
      case "cancel":
        return this.#runner.cancel(message.trigger);
      case "settled":
        // On a full disk the results stay until the next time.
        return this.index.thread.call("forgetThrough", message.position).catch(() => {});
      case "grant":
        return this.#leases.get(message.position)?.(message.fetches);
    }
  }

  closed(refused: boolean): void {
    this.#status = undefined;
    this.#runner.stopFetching();
    // Unlike in an outage, triggers are now completing without this node.
    if (refused) this.#caughtUp = undefined;
  }

  /** It is on disk before any later job is reported, so a restart does not bring the old metadata back. */
  async #deliver({ tenants: changed, kept, allowPrivateOrigins, ca }: Delivery & { kept: string[] }): Promise<void> {
    if (!this.#welcome) throw new Error("the coordinator has sent metadata before its welcome");
    const tenants = [...this.#welcome.delivery.tenants.filter(({ name }) => kept.includes(name)), ...changed];
    this.#welcome.delivery = { tenants, allowPrivateOrigins, ca };
    this.configure(this.#welcome.delivery);
    await this.index.thread.call("deliver", this.#welcome.delivery);
  }

  /** A job may be older than a host's move to another tenant, whose objects it must leave alone. */
  #withinTenant(job: Job): Job {
    const delivery = this.#welcome?.delivery;
    if (!delivery) throw new Error("the coordinator has sent a job before its welcome");
    if (job.tenant === NO_TENANT) return job;
    const byHost = this.#ownersIn(delivery);
    const hosts = job.hosts.filter((host) => (byHost.get(withoutPort(host)) ?? job.tenant) === job.tenant);
    return hosts.length === job.hosts.length ? job : { ...job, hosts };
  }

  /** Each host's tenant, whatever the port. */
  #ownersIn(delivery: Delivery): Map<string, string> {
    if (this.#owners?.of !== delivery) {
      const hosts = delivery.tenants.flatMap(({ name, hosts }) =>
        hosts.map((host) => [withoutPort(host), name] as const),
      );
      this.#owners = { of: delivery, byHost: new Map(hosts) };
    }
    return this.#owners.byHost;
  }

  #contentsByTenant(): Status["tenants"] {
    const owners = this.#welcome && this.#ownersIn(this.#welcome.delivery);
    const tenants = new Map<string, { name: string; objects: number; bytes: number }>();
    for (const [host, { objects, bytes }] of this.index.totals.byHost) {
      const name = owners?.get(withoutPort(host));
      if (name === undefined) continue;
      const sum = tenants.get(name) ?? { objects: 0, bytes: 0 };
      tenants.set(name, { name, objects: sum.objects + objects, bytes: sum.bytes + bytes });
    }
    return [...tenants.values()].sort((a, b) => b.bytes - a.bytes).slice(0, MOST_TENANTS);
  }

  #take(job: Job, send: Send): void {
    const { position } = job;
    const lease = (fetches: number, signal: AbortSignal) =>
      new Promise<number>((resolve) => {
        if (signal.aborted) return resolve(0);
        this.#leases.set(position, resolve);
        signal.addEventListener("abort", () => resolve(0), { once: true });
        send({ type: "lease", position, fetches });
      }).finally(() => this.#leases.delete(position));
    const arrival = { missed: !this.#caughtUp, lease, onWait: () => send({ type: "waiting", position }) };
    const arrived = performance.now();
    void this.#runner.run(job, arrival).then((result) => {
      if (!result) return;
      send({ type: "report", position, ...result });
      const [{ trigger, tenant }, { outcome, objects, bytes }] = [job, result];
      const action = job.action !== "preposition" && job.dryRun ? "dry-run" : job.action;
      this.log.info({ trigger, tenant, action, outcome, objects, bytes, failures: result.failures.length }, "job done");
      this.onReport?.(action, result, performance.now() - arrived);
    });
  }

  #stuck() {
    return this.#runner.stuck(this.#welcome?.delivery.tenants.map(({ name }) => name) ?? []);
  }

  #sendStatus(): void {
    if (!this.#status) return;
    const { objects, bytes } = this.index.totals;
    const contents = { objects, bytes, tenants: this.#contentsByTenant() };
    const status: Status = { type: "status", unready: this.whyUnready(), ...contents, stuck: this.#stuck() };
    const text = JSON.stringify(status);
    if (text !== this.#status.last) this.#status.send(status);
    this.#status.last = text;
  }
}
