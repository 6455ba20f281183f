import { existsSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { inChunks } from "../../../shared/chunks.js";
import { ConfigError } from "../../../shared/config/values.js";
import { messageOf } from "../../../shared/errors.js";
import { Groups } from "../../../shared/groups.js";
import { LastingThread, SMALL_HEAP } from "../../../shared/lasting-thread.js";
import type { Log } from "../../../shared/log.js";
import type { TenantHosts } from "../../../shared/match/hosts.js";
import { formatKey, keyOf, parseUrl } from "../../../shared/match/url.js";
import { isByTags } from "../../../shared/selectors/selector.js";
import type { Thread } from "../../../shared/thread.js";
import type { CacheEntry } from "../cache.js";
import {
  CacheUnavailable,
  type Copy,
  type Driver,
  type EarlierIndex,
  type Listing,
  type Observer,
  type PreparedRemoval,
  type Progress,
  type RequestHeaders,
  type Warmed,
} from "../driver.js";
import type { Reach, Removing } from "../reach.js";
import { syncDisks } from "../sync-disks.js";
import { ChangeFeed } from "./change-feed.js";
import { copiesIn } from "./copies.js";
import { KeyModel } from "./keys/model.js";
import type { TenantFinding } from "./keys/ownership.js";
import { isAmbiguousName } from "./keys/reader.js";
import type { Finding } from "./keys/routing.js";
import type { HeldFile } from "./proof.js";
import type { ScanSettings } from "./scan/scan.js";
import type { NginxSettings, SetUp } from "./set-up/set-up.js";
import { Warmer } from "./warmer.js";
import type { FolderMethods, TakenChanges } from "./worker.js";

/**
 * The worker changes this many files in one call. Each change raises events, and the worker must be free to take them
 * before the kernel's queue fills.
 */
const FILES_AT_ONCE = 512;
/** With this many calls under way, each thread that unlinks has a batch waiting while it works on one. */
const UNLINKS_AT_ONCE = 4;

/** The driver needs these things from the agent that runs it. */
export interface NginxContext {
  dataDir: string;
  log: Log;
  indexing: ScanSettings;
  /** Gives the indexed entries that a purge of each URL would remove, once every change so far is in the index. */
  lookup(urls: readonly string[]): Promise<CacheEntry[][]>;
  /** Gives the token that lets the agent's own request for the URL past its `/authorize` route. */
  passFor(url: string): string;
  /** `cit check` sets this, so that the driver leaves alone the files that an agent would tidy up. */
  isInspecting?: boolean;
}

/**
 * Drives a stock nginx through its cache files. A worker thread (`worker.ts`) watches and changes the files. This class
 * keeps track of nginx's set-up, and puts removals into the terms of its keys.
 */
export class NginxCache implements Driver {
  fault: string | undefined;
  warnings: string[] = [];
  /** These are the present faults and warnings, faults first. One that names no tenants concerns them all. */
  findings: (Finding | TenantFinding)[] = [];
  #tenants: TenantHosts[] = [];
  #started: { thread: LastingThread<FolderMethods>; feed: ChangeFeed; setUp: SetUp; model: KeyModel } | undefined;
  /** The cache files themselves can show a file that cannot be used, or keys that the set-up does not explain. */
  #ofFiles: { fault?: string; finding?: Finding } = {};
  readonly #lookups = new Groups((urls: string[]) => this.#filesOfEach(urls), FILES_AT_ONCE);
  readonly #warmer: Warmer;

  constructor(
    readonly settings: NginxSettings,
    readonly context: NginxContext,
  ) {
    this.#warmer = new Warmer(settings.url, {
      setUp: () => this.setUp,
      model: () => this.model,
      filesOf: (url) => this.filesOf(url),
      isRecentlyRemoved: (url) => this.#isRecentlyRemoved(url),
      dropErrors: (url) => this.#dropErrors(url),
      passFor: context.passFor,
    });
  }

  get setUp(): SetUp {
    return this.#running().setUp;
  }

  get model(): KeyModel {
    return this.#running().model;
  }

  /** nginx grows beyond `max_size`, and evicts some seconds later. */
  get softCapacity(): number {
    return this.setUp.folders.reduce((sum, { maxSize = Number.POSITIVE_INFINITY }) => sum + maxSize, 0);
  }

  get progress(): Progress | undefined {
    return this.#started?.feed.progress;
  }

  async start(observer: Observer, isAfterPowerCut = false): Promise<void> {
    const { dataDir, log, indexing, isInspecting = false } = this.context;
    const open = (one: Pick<Thread<FolderMethods>, "call">) =>
      one.call("open", this.settings, dataDir, this.#tenants, isInspecting);
    const thread = new LastingThread<FolderMethods>(
      new URL("./worker.js", import.meta.url),
      {
        log,
        reopen: async (next) => this.#take(await open(next), this.#ofFiles),
        onDeath: () => observer.lostTrack(),
      },
      SMALL_HEAP,
    );
    try {
      const setUp = await open(thread);
      if (isAfterPowerCut) await thread.call("dropNotes");
      const feed = new ChangeFeed(thread, observer, { log, indexing, onChanges: (taken) => this.#noteChanges(taken) });
      this.#started = { thread, feed, setUp, model: new KeyModel(setUp.versions, this.#tenants, this.settings.owner) };
    } catch (error) {
      await thread.close();
      throw new ConfigError(messageOf(error));
    }
    this.#updateFindings();
  }

  configure(delivery: { tenants: TenantHosts[] }): void {
    const tenants = delivery.tenants.map(({ name, hosts }) => ({ name, hosts }));
    if (isDeepStrictEqual(tenants, this.#tenants)) return;
    this.#tenants = tenants;
    if (!this.#started) return;
    this.model.setTenants(tenants);
    this.#updateFindings();
    // A failure can be ignored here. The next flush tells whether the keys have to be read again, or why the thread has
    // ended.
    this.#started.thread.call("setTenants", tenants).catch(() => {});
  }

  /**
   * Announces a removal before its job looks in the index, so that fetches in flight cannot break promise 2. The next
   * `flush` puts the removal into force: what was stored until then is left to the job, and what is stored later is
   * checked as a possible late fill.
   */
  guard({ action, selectors, hosts }: Removing): void {
    this.#running().feed.announce({ action, selectors, hosts });
  }

  /** Throws `CacheUnavailable` if a fault concerns the removal's tenant, because the removal could then miss. */
  reachOf(removal: Pick<Removing, "selectors" | "hosts">): Reach {
    const tenants = this.fault === undefined ? [] : this.model.tenantsOf(removal.hosts);
    const applies = (finding: Finding | TenantFinding) =>
      finding.isFault && (!("tenants" in finding) || finding.tenants.some((name) => tenants.includes(name)));
    const fault = this.findings.find(applies);
    if (fault) throw new CacheUnavailable(fault.text);
    return this.model.reachOf(removal);
  }

  tenantOf(scope: string): string | undefined {
    return this.#started?.model.tenantOf(scope);
  }

  /** Tells whether nginx may serve copies on these hosts that no removal reaches. */
  isUncheckedOn(hosts: readonly string[]): boolean {
    const { nonOwners } = this.model.ownership;
    if (!this.setUp.isChecked || this.#ofFiles.finding) return true;
    return nonOwners.size > 0 && this.model.tenantsOf(hosts).some((name) => nonOwners.has(name));
  }

  async list(earlier?: EarlierIndex): Promise<Listing> {
    const { thread, feed } = this.#running();
    // A worker that was being started again may have missed a change of the tenants.
    await thread.call("setTenants", this.#tenants);
    return feed.list(earlier);
  }

  async reportCheckpoint(): Promise<void> {
    await this.#running().thread.call("prepareCheckpoint");
    await this.flush();
  }

  /** The data folder is synced too, for the recent removals against which late fills are checked. */
  syncToDisk(): Promise<void> {
    return syncDisks([...this.setUp.folders.map(({ path }) => path).filter(existsSync), this.context.dataDir]);
  }

  /**
   * Resolves once the observer has been told of every change to the files that was made before the call, so that a job
   * finds all that nginx has stored (promise 2). If changes were missed, it calls `lostTrack` instead. It throws
   * `CacheUnavailable` if a file cannot be used, since nginx may be serving that file.
   */
  async flush(): Promise<void> {
    await this.#running().feed.flush();
  }

  /** Soon after a start, the entries are verified first. Tags may be on any file, so for those all files are. */
  async prepare(action: Removing["action"], removals: readonly Removing[]): Promise<PreparedRemoval> {
    const { feed } = this.#running();
    if (feed.hasUnverified && removals.some(({ selectors }) => selectors.some(isByTags))) await feed.verify();
    return {
      reachOf: (removal) => this.reachOf(removal),
      verify: feed.hasUnverified ? (entries) => this.#verify(entries) : undefined,
      remove: (entries) => this[action](entries),
      removeUnlisted: async () => false,
    };
  }

  async purge(entries: readonly CacheEntry[]): Promise<void> {
    const { thread, feed } = this.#running();
    const batches = inBatches(entries);
    const unlinkBatches = async () => {
      for (const ids of batches) {
        await thread.call("unlink", ids);
        for (const id of ids) feed.observer.removed(id);
      }
    };
    const lanes = Array.from({ length: UNLINKS_AT_ONCE }, unlinkBatches);
    await Promise.allSettled(lanes);
    await Promise.all(lanes);
  }

  async invalidate(entries: readonly CacheEntry[]): Promise<void> {
    for (const ids of inBatches(entries)) await this.#running().thread.call("invalidate", ids);
  }

  preposition(url: string, signal: AbortSignal, headers: RequestHeaders, mayDefer = false): Promise<Warmed> {
    return this.#warmer.warm(url, signal, headers, mayDefer);
  }

  read(_url: string, entries: readonly CacheEntry[], largest: number): AsyncIterable<Copy> {
    return copiesIn(entries, largest, (id) => this.#running().thread.call("response", id, largest));
  }

  /** Gives the finished files that a purge of the URL would remove. */
  filesOf(url: string): Promise<HeldFile[]> {
    return this.#lookups.add("", url);
  }

  async stop(): Promise<void> {
    const { thread, feed } = this.#started ?? {};
    this.#started = undefined;
    feed?.close();
    await thread?.call("close").catch(() => {});
    await Promise.all([thread?.close(), this.#warmer.close()]);
  }

  async #verify(entries: readonly CacheEntry[]): Promise<void> {
    for (const ids of inBatches(entries)) await this.#running().feed.verify(ids);
  }

  async #filesOfEach(urls: string[]): Promise<HeldFile[][]> {
    try {
      if (this.#running().feed.hasUnverified) await this.#verify((await this.context.lookup(urls)).flat());
      const found = await this.context.lookup(urls);
      const files = await this.#running().thread.call(
        "describe",
        found.flat().map(({ id }) => id),
      );
      let next = 0;
      return found.map((entries) =>
        entries.flatMap((entry) => {
          const file = files[next++];
          return file ? [{ ...entry, ...file }] : [];
        }),
      );
    } catch (error) {
      throw new CacheUnavailable(messageOf(error));
    }
  }

  async #dropErrors(url: string): Promise<number[]> {
    const [entries = []] = await this.context.lookup([url]);
    const errors = await this.#running().thread.call(
      "errorsAmong",
      entries.map(({ id }) => id),
    );
    await this.purge(entries.filter(({ id }) => errors.some((error) => error.id === id)));
    return errors.map(({ storedAt }) => storedAt);
  }

  #isRecentlyRemoved(url: string): Promise<boolean> {
    const key = keyOf(parseUrl(url));
    const { keys, stems } = this.model.reachOf({
      selectors: [{ kind: "keys", keys: [formatKey(key)] }],
      hosts: [key.host],
    });
    return this.#running().thread.call("isRecentlyRemoved", [...keys.filter((one) => !isAmbiguousName(one)), ...stems]);
  }

  /** Applies what the worker's changes say about the set-up. */
  #noteChanges({ setUp, fault, finding, more, lost }: TakenChanges): void {
    this.#take(setUp, more || lost ? this.#ofFiles : { fault, finding });
  }

  #take(setUp: SetUp | undefined, ofFiles: { fault?: string; finding?: Finding }): void {
    const started = this.#running();
    const hasChanged = setUp || !isDeepStrictEqual(ofFiles, this.#ofFiles);
    this.#ofFiles = ofFiles;
    if (setUp)
      Object.assign(started, { setUp, model: new KeyModel(setUp.versions, this.#tenants, this.settings.owner) });
    if (hasChanged) this.#updateFindings();
  }

  /** Collects the faults and warnings again, and logs those that are new. */
  #updateFindings(): void {
    const { fault, finding } = this.#ofFiles;
    const known = new Set(this.findings.map(({ text }) => text));
    const all = [
      ...(fault ? [{ isFault: true, text: fault }] : []),
      ...this.model.findings(),
      ...(finding ? [finding] : []),
    ];
    this.findings = all.sort((a, b) => Number(b.isFault) - Number(a.isFault));
    const texts = (isFault: boolean) => [
      ...new Set(this.findings.filter((one) => one.isFault === isFault).map(({ text }) => text)),
    ];
    [this.fault] = texts(true);
    this.warnings = texts(false);
    for (const text of texts(true)) if (!known.has(text)) this.context.log.error(text);
    for (const text of this.warnings) if (!known.has(text)) this.context.log.warn(text);
  }

  #running() {
    if (!this.#started) throw new CacheUnavailable("the agent is not following nginx's cache");
    return this.#started;
  }
}

/** The ids are sorted, so that each batch touches few folders, and few pages of the notes. */
function inBatches(entries: readonly CacheEntry[]): Generator<string[]> {
  return inChunks(entries.map(({ id }) => id).sort(), FILES_AT_ONCE);
}
