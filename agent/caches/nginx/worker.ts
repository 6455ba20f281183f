// This is the thread that watches and changes nginx's cache files for `NginxCache`. The watch needs a thread of its
// own, because the kernel drops events whenever an event loop is slow to take them.

import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { ConfigError } from "../../../shared/config/values.js";
import { messageOf } from "../../../shared/errors.js";
import type { TenantHosts } from "../../../shared/match/hosts.js";
import { parseKey } from "../../../shared/match/url.js";
import { serve } from "../../../shared/thread.js";
import { openDatabase } from "../../database.js";
import type { Removing } from "../reach.js";
import { RECENT_FORMAT, RecentRemovals } from "../recent-removals.js";
import { headerOf, statusOf } from "./cache-file.js";
import { type Naming, readCheckpoint, readingOf, routingOf, writeCheckpoint } from "./checkpoint.js";
import type { FolderContext } from "./entry-files.js";
import { CacheFolders } from "./folders.js";
import { KeyModel } from "./keys/model.js";
import type { ScanSettings } from "./scan/scan.js";
import { type NginxSettings, type SetUp, SetUpWatch } from "./set-up/set-up.js";

const REFRESH_MS = 1000;
/** This margin allows for the limited resolution of the times of processes and files. */
const GRAIN_MS = 10;

let watch: SetUpWatch;
let model: KeyModel;
let folders: CacheFolders;
let tenants: TenantHosts[] = [];
/** A changed set-up is kept here until the driver has been told of it. */
let unreportedSetUp: SetUp | undefined;
/**
 * These removals have begun, but new fills are not checked against them yet. They are keyed by their JSON, so that a
 * job which is tried again is here only once.
 */
const pendingRemovals = new Map<string, Removing>();
let nextRefreshAt = 0;

const naming = (): Naming => ({ setUp: watch.current, model, tenants });

/** Applies any change of nginx's set-up, and has the folders read again if stored keys could get other names. */
function refresh(): void {
  const [began, before] = [performance.now(), watch.current];
  if (watch.refresh()) {
    const [setUp, old] = [watch.current, model];
    const isRerouted = routingOf(before) !== routingOf(setUp);
    if (isRerouted) model = new KeyModel(setUp.versions, tenants, watch.settings.owner, old.reader);
    if (readingOf(before, old) !== readingOf(setUp, model) || (isRerouted && old.reader.hasUsedRoutes))
      folders.loseTrack();
    Object.assign(folders.context, { setUp, reader: model.reader });
    folders.recent.options.keepMs = setUp.longestFetchMs;
    unreportedSetUp = setUp;
  }
  folders.findAbandonedFills();
  nextRefreshAt = performance.now() + Math.max(REFRESH_MS, 50 * (performance.now() - began));
}

/** Writes the notes on many files in one transaction. The notes that were made before a failure are kept. */
function inOneTransaction<T>(ids: string[], change: () => T): T {
  const { db } = folders.recent;
  if (ids.length > 1) db.exec("BEGIN");
  try {
    return change();
  } finally {
    if (db.inTransaction) db.exec("COMMIT");
  }
}

function openRecent(dataDir: string) {
  try {
    return openDatabase(join(dataDir, "recent.db"), RECENT_FORMAT);
  } catch (error) {
    throw new ConfigError(`data-dir: ${messageOf(error)}`);
  }
}

const methods = {
  /**
   * Reads the set-up and prepares to watch the folders. With `isInspecting`, the worker changes no file unless it is
   * asked to. The message of an error starts with the configuration key that is wrong.
   */
  open(settings: NginxSettings, dataDir: string, known: TenantHosts[], isInspecting: boolean): SetUp {
    watch = new SetUpWatch(settings, dataDir);
    tenants = known;
    const setUp = watch.current;
    model = new KeyModel(setUp.versions, tenants, settings.owner);
    const abandonedBefore = () => Math.max(Date.now() - watch.current.longestFetchMs, watch.oldestWorkerAt - GRAIN_MS);
    const context: FolderContext = { setUp, reader: model.reader, ...(!isInspecting && { abandonedBefore }) };
    folders = new CacheFolders(context, new RecentRemovals(openRecent(dataDir), { keepMs: setUp.longestFetchMs }));
    return setUp;
  },
  close: () => void folders?.recent.db.close(),
  setTenants(latest: TenantHosts[]) {
    if (isDeepStrictEqual(latest, tenants)) return;
    tenants = latest;
    if (model.setTenants(tenants)) folders.loseTrack();
  },
  /** After a power cut, a note may tell of a change to its file that has been undone. */
  dropNotes: () => folders.recent.dropAllNotes(),
  canResume(checkpoint: string): boolean {
    refresh();
    return readCheckpoint(checkpoint, naming()) !== undefined;
  },
  /** Begins a scan of the folders. The next changes are those since the checkpoint, or else all that the folders hold. */
  restart(settings: ScanSettings, checkpoint?: string, recentlyRemoved?: string[]) {
    const saved = checkpoint === undefined ? undefined : readCheckpoint(checkpoint, naming());
    folders.restart(settings, saved && { saved: saved.folders, recentlyRemoved });
    model.reader.inherit(saved ? saved.verdicts : []);
    model.reader.hasUsedRoutes = saved?.routing !== undefined;
    if (checkpoint !== undefined && !saved) folders.loseTrack();
  },
  recentReaches: (mostKeys: number) => folders.recent.reaches(mostKeys),
  /** Takes the ids that the index has been found to lack. It must be called once for each changes that had listings. */
  readUnknown: (ids: string[]) => folders.readUnknown(ids),
  verify: (ids?: string[]) => folders.verify(ids),
  /** Has the next changes that leave nothing behind come with a checkpoint. */
  prepareCheckpoint: () => folders.prepareCheckpoint(),
  /**
   * Gives the next changes to the files. The result has a `setUp` only if the set-up has changed. `begun` are new
   * removals. For those the set-up is refreshed first, so that none goes by a configuration that had changed before it.
   */
  async changes(begun: Removing[]) {
    for (const removal of begun) pendingRemovals.set(JSON.stringify(removal), removal);
    if (performance.now() >= nextRefreshAt || (begun.length > 0 && watch.mayHaveChanged())) refresh();
    const due = [...pendingRemovals];
    // A removal comes into force only once all that was stored so far has been examined. Those entries are in these
    // changes, where the removal's job will count them. Whatever is stored later may be a late fill.
    const { saved, ...changes } = await folders.changes(() => {
      for (const [name, removal] of due) {
        folders.recent.add(removal.action, model.reachOf(removal));
        if (pendingRemovals.get(name) === removal) pendingRemovals.delete(name);
      }
    });
    const setUp = unreportedSetUp;
    unreportedSetUp = undefined;
    return { setUp, checkpoint: saved && writeCheckpoint(saved, naming()), ...changes };
  },
  /** The caller must report the entries as removed. */
  async unlink(ids: string[]) {
    await inOneTransaction(ids, () => folders.unlink(ids));
    folders.reportedAsRemoved(ids);
  },
  invalidate: (ids: string[]) => inOneTransaction(ids, () => folders.invalidate(ids)),
  /** Describes the finished file of each id, or gives undefined for an id that has none. */
  describe: (ids: string[]) =>
    ids.map((id) => {
      const file = folders.readChecked(id);
      if (!file) return undefined;
      const { key, validUntil, isExpired, identity } = file;
      return { key, validUntil, isExpired, identity, vary: file.varies ? headerOf(file, "vary") : undefined };
    }),
  /** Gives those of the ids whose files hold an error or a redirect, each with the time when it was stored. */
  errorsAmong: (ids: string[]) =>
    ids.flatMap((id) => {
      const files = folders.files.readAll(id);
      const isError = files.length > 0 && files.every((file) => statusOf(file) >= 300);
      return isError ? { id, storedAt: Math.min(...files.map(({ changedAt }) => changedAt)) } : [];
    }),
  /** Gives the response in a finished file. */
  response(id: string, largest: number) {
    const { file, body } = folders.files.readWhole(id, largest) ?? {};
    return (
      file && {
        status: statusOf(file),
        location: headerOf(file, "location"),
        range: headerOf(file, "content-range"),
        body,
      }
    );
  },
  /** Tells whether a recent removal covers one of these keys of the index, so that a fill may be a late fill. */
  isRecentlyRemoved: (keys: string[]) => folders.recent.mayCover(keys.map(parseKey)),
};

export type FolderMethods = typeof methods;
export type TakenChanges = Awaited<ReturnType<FolderMethods["changes"]>>;

serve(methods);
