import { EventEmitter } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import type { Delivery } from "../shared/link/messages.js";
import type { Log } from "../shared/log.js";
import { formatUrl, keyOf, type ObjectKey, type WebUrl, withoutPort } from "../shared/match/url.js";
import { Slots } from "../shared/slots.js";
import { mayClimb } from "../shared/source/client.js";
import type { TriggerError } from "../shared/trigger/error.js";
import type { Action } from "../shared/trigger/trigger.js";
import { Agreement } from "./agreement.js";
import type { CoordinatorConfig } from "./config.js";
import { Catalogue } from "./metadata/catalogue.js";
import { settleClaims } from "./metadata/claims.js";
import { MetadataFetcher } from "./metadata/fetcher.js";
import type { HostIndexSettings } from "./metadata/settings.js";
import type { Tree } from "./metadata/tree.js";
import { StoreUnavailable } from "./store/connection.js";
import type { Store } from "./store/store.js";
import { type Tenant, tenantOf } from "./tenant.js";

export type Fault = Pick<TriggerError, "code" | "cause">;

/** How long a start, or a trigger, waits for metadata that is being revalidated. */
const PATIENCE_MS = 2000;
const RETRY_MS = 500;

const UNREAD: Tree = { hosts: new Map(), incomplete: "the HostIndex is still being read", faults: [] };

async function within(ms: number, work: Promise<unknown>): Promise<void> {
  const done = new AbortController();
  await Promise.race([work, sleep(ms, undefined, { signal: done.signal }).catch(() => {})]).finally(() => done.abort());
}

/** The tenants, and whose each host is. It emits `change` when the nodes have to be told something new. */
export class Tenants extends EventEmitter<{ change: []; "caught-up": [] }> {
  #tenants = new Map<string, { tenant: Tenant; tree: Tree | undefined }>();
  #owners = new Map<string, string>();
  #catalogues = new Map<string, Catalogue>();
  readonly #turns = new Slots(1);
  /** The changes of metadata by other coordinators that are not in force here yet. */
  readonly #following = new Set<Promise<void>>();
  readonly agreement: Agreement;
  #started = false;
  #closed = false;

  constructor(
    readonly config: CoordinatorConfig,
    readonly store: Store,
    readonly log: Log,
  ) {
    super();
    this.agreement = new Agreement(store, () => this.emit("caught-up"), log);
  }

  async start(): Promise<void> {
    this.store.on("metadata", (tenant, urls, causes) => {
      if (this.store.isOwnEvent) return;
      const followed = this.#follow(tenant, urls, causes).then(() => {
        this.#following.delete(followed);
        this.emit("caught-up");
      });
      this.#following.add(followed);
    });
    await this.agreement.announce(this.config);
    await this.#load();
  }

  /** Whether the nodes here have yet to be told something that the tenant's jobs may depend on. */
  isBehindOn(tenant: string): boolean {
    return this.#following.size > 0 || this.agreement.differing.has(tenant);
  }

  /** Resolves once what the other coordinators have done so far is known here, and their metadata is in force. */
  async catchUp(): Promise<void> {
    await this.store.catchUp();
    await Promise.all(this.#following);
  }

  /** Takes up the tenants of the configuration as it is now. It waits out an outage of the store. */
  async reload(isStopping: () => boolean): Promise<void> {
    for (;;) {
      try {
        return await this.#load();
      } catch (error) {
        if (!(error instanceof StoreUnavailable) || isStopping()) throw error;
        await sleep(RETRY_MS);
      }
    }
  }

  async #load(): Promise<void> {
    const old = new Map(this.#catalogues);
    const opened = new Map<string, Catalogue>();
    for (const { name, origin, "host-index": index } of this.config.tenants) {
      if (!index) continue;
      const before = old.get(name);
      const isSame = before && before.tenant.origin === origin && isDeepStrictEqual(before.fetcher.index, index);
      if (isSame) old.delete(name);
      opened.set(name, isSame ? before : await this.#open({ name, origin }, index));
    }
    this.#catalogues = opened;
    await Promise.all([...old.values()].map((catalogue) => catalogue.close()));
    // Where two indexes name a new host at once, the order of the tenants should decide, and not their servers' speed.
    await within(PATIENCE_MS, Promise.all([...this.#catalogues.values()].map((one) => one.refreshIfDue())));
    this.#started = true;
    await this.#allot();
    this.agreement.putInForce(this.config);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#catalogues.values()].map((catalogue) => catalogue.close()));
  }

  get all(): Tenant[] {
    return [...this.#tenants.values()].map(({ tenant }) => tenant);
  }

  delivery(): Delivery {
    return {
      tenants: this.all.map(({ delivery }) => delivery),
      allowPrivateOrigins: this.config["allow-private-origins"],
      ca: this.config.tls?.ca,
    };
  }

  named(name: string): Tenant | undefined {
    return this.#tenants.get(name)?.tenant;
  }

  catalogueOf(name: string): Catalogue | undefined {
    return this.#catalogues.get(name);
  }

  /**
   * The tenant once its stale metadata has been revalidated. Unless the trigger is `dependent` on it for what it
   * reaches, what is held will do if that is slow, or has been failing.
   */
  async current(tenant: Tenant, dependent: boolean): Promise<Tenant> {
    const catalogue = this.#catalogues.get(tenant.name);
    if (catalogue) await this.catchUp();
    const failing = Boolean(catalogue?.tree?.faults.length);
    const refreshed = dependent || !failing ? catalogue?.refreshIfDue(failing) : undefined;
    if (refreshed) await within(PATIENCE_MS + (dependent ? this.config.metadata.timeout : 0), refreshed);
    return this.named(tenant.name) ?? tenant;
  }

  /** Why a tenant may not touch a host; undefined if it may. */
  faultOf(tenant: Tenant, host: string): Fault | undefined {
    const owner = this.#owners.get(host);
    if (owner === tenant.name && tenant.sites.has(host)) return undefined;
    if ((owner && owner !== tenant.name) || tenant.refused.some((one) => one.host === host && one.owner))
      return { code: "eperm", cause: `the host ${host} belongs to another uCDN` };
    const cause = `the host ${host} is not one of this uCDN's hosts`;
    return {
      code: "emeta",
      cause: tenant.incomplete ? `${cause}, as far as its metadata can be read: ${tenant.incomplete}` : cause,
    };
  }

  /** Stale metadata is good enough to remove content by, but not to fetch it. */
  faultOfObject(tenant: Tenant, { host, path }: ObjectKey, action: Action): Fault | undefined {
    const site = tenant.sites.get(host);
    const fault = site?.fault && site.resolve(path).fault;
    if (fault && (fault.missing || action === "preposition")) return { code: "emeta", cause: fault.cause };
    return this.faultOf(tenant, host);
  }

  /** Why a tenant's list may not be read from a URL. It may also stand on one of its sources, under that name. */
  faultOfList(tenant: Tenant, url: WebUrl): Fault | undefined {
    const text = formatUrl(url);
    return !mayClimb(url.path) && tenant.sources.some((source) => text.startsWith(`${source}/`))
      ? undefined
      : this.faultOf(tenant, keyOf(url).host);
  }

  /** Why a host cannot have metadata of the tenant's. */
  faultOfMetadata(tenant: Tenant, host: string): Fault | undefined {
    const serves = (catalogue: Catalogue | undefined) => catalogue?.fetcher.hosts.has(withoutPort(host));
    const asContent = this.faultOf(tenant, host);
    if (!asContent || serves(this.#catalogues.get(tenant.name))) return undefined;
    return asContent.code === "eperm" || [...this.#catalogues.values()].some(serves)
      ? { code: "eperm", cause: `the host ${host} belongs to another uCDN` }
      : { code: "emeta", cause: `none of this uCDN's metadata comes from ${host}` };
  }

  async #open(tenant: Catalogue["tenant"], index: HostIndexSettings): Promise<Catalogue> {
    const fetcher = new MetadataFetcher(index, this.config.metadata, () => this.config["allow-private-origins"]);
    const catalogue = new Catalogue(tenant, fetcher, this.store, () => this.#allot(), this.log);
    const replaced = this.#catalogues.get(tenant.name);
    // Changes that other coordinators make from here on must reach it.
    this.#catalogues.set(tenant.name, catalogue);
    await catalogue.open().catch(async (error) => {
      if (replaced) this.#catalogues.set(tenant.name, replaced);
      else this.#catalogues.delete(tenant.name);
      await catalogue.close();
      throw error;
    });
    return catalogue;
  }

  async #follow(tenant: string, urls: string[], causes: Record<string, string>): Promise<void> {
    while (!this.#closed) {
      try {
        return await this.#catalogues.get(tenant)?.follow(urls, causes);
      } catch (err) {
        if (!(err instanceof StoreUnavailable))
          this.log.error({ tenant, err }, "metadata cannot be brought up to date");
        await sleep(RETRY_MS);
      }
    }
  }

  #allot(): Promise<void> {
    return this.#turns.run(async () => {
      if (!this.#started) return;
      const configured = this.config.tenants.map((settings) => {
        const catalogue = this.#catalogues.get(settings.name);
        return { settings, tree: settings["host-index"] && (catalogue?.tree ?? UNREAD) };
      });
      const claimants = configured.map(({ settings: { name, hosts }, tree }) => {
        return { name, configured: hosts, indexed: tree && [...tree.hosts.keys()], incomplete: !!tree?.incomplete };
      });
      const { grants, owners } = await settleClaims(this.store, claimants);

      const tenants = configured.map(({ settings, tree }) => {
        const grant = grants.get(settings.name) ?? { hosts: [], refused: [] };
        const before = this.#tenants.get(settings.name);
        const same = (part: "hosts" | "refused") => isDeepStrictEqual(before?.tenant[part] ?? [], grant[part]);
        if (grant.refused.length > 0 && !same("refused"))
          this.log.warn({ tenant: settings.name, refused: grant.refused.slice(0, 20) }, "refused a claim to hosts");
        const unchanged =
          before &&
          before.tree === tree &&
          before.tenant.origin === settings.origin &&
          same("hosts") &&
          same("refused");
        return [settings.name, unchanged ? before : { tenant: tenantOf(settings, grant, tree), tree }] as const;
      });
      [this.#tenants, this.#owners] = [new Map(tenants), owners];
      this.emit("change");
    });
  }
}
