// The worker thread that holds the index, the ledger and the recent removals. SQLite and re2 are synchronous, so they
// run here, and the event loop of the agent or its host program stays free.

import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { joined } from "../../shared/chunks.js";
import type { Held } from "../../shared/link/holdings.js";
import type {
  Caveats,
  Delivery,
  Further,
  JobResult,
  Preposition,
  Removal,
  Welcome,
} from "../../shared/link/messages.js";
import { formatKey } from "../../shared/match/url.js";
import { serve } from "../../shared/thread.js";
import { areasOf } from "../caches/areas.js";
import type { CacheEntry } from "../caches/cache.js";
import { BY_HOST, type Reach } from "../caches/reach.js";
import { RECENT_FORMAT, RecentRemovals } from "../caches/recent-removals.js";
import type { Change, FolderListing } from "../caches/stored-entry.js";
import { codesSelectedBy } from "../caches/tags/codes.js";
import { isDamage, openDatabase, syncDatabase } from "../database.js";
import { keysOf, type Row } from "./entries.js";
import { countHeld } from "./holdings.js";
import { deleteIndexFile, IndexFile, stampOfIndexFile } from "./index-file.js";
import { type KeyedJob, unpackJobs } from "./keyed-jobs.js";
import { LaterPurges } from "./later-purges.js";
import { type Counted, LEDGER_FORMAT, Ledger } from "./ledger.js";
import { IndexSearch } from "./search.js";
import type { AmountOfScope } from "./totals.js";
import { TriggerCounts } from "./trigger-counts.js";

/** Some of the entries that a job must act on. If `last` is true, the search has no more. */
export interface Batch {
  entries: CacheEntry[];
  last: boolean;
}

/** The late fills among one batch of changes, by what has to be done to them. */
type LateFills = Record<Removal["action"], CacheEntry[]> & { batch: number };

let ledger: Ledger;
let triggerCounts: TriggerCounts;
const laterPurges = new LaterPurges((after, tenant) => ledger.purgesAfter(after, tenant));
let file: IndexFile;
let search: IndexSearch;
/** The recent removals. They are kept here only for a driver that gives `longestFetchMs`. */
let recent: RecentRemovals | undefined;
/** The searches under way, by the position of their job. */
const searches = new Map<number, { rows: Iterator<Row[]>; job: Removal }>();

/** Gives a text that differs after each boot of a Linux machine. On other systems it is always the same. */
function bootId(): string {
  const file = "/proc/sys/kernel/random/boot_id";
  return existsSync(file) ? readFileSync(file, "utf8").trim() : "unknown";
}

function toEntry(row: Row): CacheEntry {
  return { id: row.id, url: `http://${formatKey(row)}`, size: row.size ?? 0, partOf: row.partOf ?? undefined };
}

/**
 * Gives what the trigger's other jobs have counted. It is for invalidations and dry runs, which leave their objects in
 * place, where another job may find them under another URL or through another version of a manifest.
 */
function countedBefore({ trigger, isOneOfSeveral }: KeyedJob["job"]): Counted | undefined {
  return isOneOfSeveral ? triggerCounts.of(trigger) : undefined;
}

/** Takes the next rows from a job's search and claims them. */
function nextBatch(position: number): Batch {
  const running = searches.get(position);
  if (!running) throw new Error(`job ${position} is not open`);
  const next = running.rows.next();
  if (next.done) return { entries: [], last: true };
  const counted = running.job.action === "purge" ? ledger.counted() : countedBefore(running.job);
  return { entries: ledger.claim(position, next.value, counted).map(toEntry), last: false };
}

function firstBatch(job: Removal, reach: Reach): Batch {
  searches.set(job.position, { rows: search.find(reach), job });
  return nextBatch(job.position);
}

/** True while the index is being built from the cache's list. */
let listing = false;
/** True once a call has met a damaged file, so that the index cannot go back to its last checkpoint. */
let isDamaged = false;
/** The batches of changes whose late fills the cache has still to remove. No checkpoint is saved meanwhile. */
const batchesWithLateFills = new Set<number>();
let batches = 0;
/** The searches that claim and count nothing, by their names. */
const uncounted = new Map<string, Iterator<Row[]>>();
let counting: Iterator<undefined, Held> | undefined;

/** Searches that were running in the last file fail, and their jobs begin again. */
function use(next: IndexFile): void {
  file = next;
  search = new IndexSearch(file.entries);
  counting = undefined;
  batchesWithLateFills.clear();
  isDamaged = false;
}

/** What the thread needs to know of the cache. */
export interface CacheTraits {
  type: string;
  longestFetchMs?: number;
  /** True if the cache can be synced to its disk. */
  syncs?: boolean;
}

const methods = {
  /** Opens the data folder. Gives whether the machine has gone down under the last run, and whether that has crashed. */
  open(folder: string, { type, longestFetchMs, syncs = false }: CacheTraits) {
    ledger = new Ledger(openDatabase(join(folder, "agent.db"), LEDGER_FORMAT));
    ledger.onPurge = (tenant, purge) => laterPurges.add(tenant, purge);
    triggerCounts = new TriggerCounts(ledger.db);
    const [path, isAfterPowerCut] = [join(folder, "index.db"), ledger.facts.noticePowerCut(bootId(), syncs)];
    const { instance, boot, indexStamp } = ledger.facts.read();
    if (isAfterPowerCut || (indexStamp && indexStamp !== stampOfIndexFile(path))) deleteIndexFile(path);
    ledger.facts.setIndexStamp(undefined);
    use(IndexFile.open(path, `${instance} ${type}`));
    if (longestFetchMs)
      recent = new RecentRemovals(openDatabase(join(folder, "recent.db"), RECENT_FORMAT), { keepMs: longestFetchMs });
    return { isAfterPowerCut, isAfterCrash: boot !== undefined };
  },
  /** Call this once the cache has started, and so has dealt with a power cut. */
  startRun: () => ledger.facts.startRun(bootId()),
  /** `isSynced` says that the run has begun, and that all its removals are on the cache's disk. */
  close(isSynced: boolean) {
    try {
      recent?.db.close();
      file?.closeDurably();
      if (file) ledger.facts.setIndexStamp(stampOfIndexFile(file.db.name));
      if (isSynced) ledger.facts.endRun();
    } finally {
      ledger?.db.close();
    }
  },

  /**
   * Applies changes to the index. It gives the amounts that have changed, and any late fills among the changes, which the
   * caller must purge or invalidate before it calls `lateFillsRemoved`. A fill is late if a removal that matches it came
   * after its fetch began.
   */
  apply(json: string): [amounts: AmountOfScope[], late?: LateFills] {
    // The changes come as JSON, which crosses between threads faster than objects do.
    const changes: Change[] = JSON.parse(json);
    file.write((entries) => entries.apply(changes));
    const late: LateFills = { purge: [], invalidate: [], batch: batches++ };
    for (const change of recent?.any ? changes : []) {
      if (typeof change === "string" || change.fetchBegan === undefined) continue;
      const keys = keysOf(change);
      const { tags, ...entry } = change;
      const removal = recent?.after(change.fetchBegan, keys, tags);
      // A build may find entries that an interrupted purge has still to count, so it only invalidates them.
      if (removal && keys[0])
        late[listing ? "invalidate" : removal.action].push({ url: `http://${formatKey(keys[0])}`, ...entry });
    }
    if (late.purge.length + late.invalidate.length === 0) return [file.entries.takeAmounts()];
    batchesWithLateFills.add(late.batch);
    return [file.entries.takeAmounts(), late];
  },
  lateFillsRemoved: (batch: number) => void batchesWithLateFills.delete(batch),
  /** Removes the entries that the folders no longer have, and gives the ids that the index lacks. */
  compare(listings: FolderListing[]) {
    const unknown = file.write((entries) => listings.flatMap((one) => entries.compare(one)));
    return { totals: file.entries.totals, unknown };
  },
  /** Saves the index with a checkpoint of the cache, if it can. Gives whether it has. */
  save(checkpoint: string): boolean {
    if (batchesWithLateFills.size > 0) return false;
    file.save(checkpoint);
    return true;
  },
  /** Takes the index back to its last checkpoint, which it gives. Without one, the index is empty. */
  reopen() {
    listing = true;
    file.close();
    use(isDamaged ? IndexFile.create(file.db.name, file.owner) : IndexFile.open(file.db.name, file.owner));
    return { checkpoint: file.checkpoint, totals: file.entries.totals };
  },
  clear() {
    file.close();
    use(IndexFile.create(file.db.name, file.owner));
    return file.entries.totals;
  },
  /** Records that the cache has listed all its entries, and reports each further one as it is stored. */
  listingDone() {
    listing = false;
    if (recent) recent.seenThrough = Number.POSITIVE_INFINITY;
  },
  /** Records a reset, or a removal that is being repeated, so that `apply` finds its late fills. */
  guard: (action: Removal["action"], reach: Reach) => recent?.add(action, reach),
  areasOf,
  hasTags: () => file.db.prepare("SELECT 1 FROM tags LIMIT 1").get() !== undefined,
  lookup: (reaches: Reach[]) =>
    reaches.map((reach) => [...new Map(joined(search.find(reach)).map((row) => [row.id, toEntry(row)])).values()]),
  /** Begins a search that claims and counts nothing. Without reaches it finds all entries, whoever they belong to. */
  beginUncounted: (name: string, reaches?: Reach[]) =>
    void uncounted.set(name, reaches ? search.findEach(reaches) : search.all()),
  nextUncounted(name: string): Batch {
    const next = uncounted.get(name)?.next();
    if (!next) throw new Error("the search has been lost");
    if (next.done) uncounted.delete(name);
    return next.done ? { entries: [], last: true } : { entries: next.value.map(toEntry), last: false };
  },
  endUncounted: (name: string) => void uncounted.delete(name),
  /** Takes one step in counting what the reaches lead to, or goes on with the last ones. The last step gives the counts. */
  countHeld(reaches?: Reach[]): Held | undefined {
    if (reaches) counting = countHeld(search, reaches);
    if (!counting) throw new Error("the index is being built again");
    return counting.next().value;
  },

  facts: () => ledger.facts.read(),
  adopt(welcome: Welcome) {
    searches.clear();
    laterPurges.forgetThrough(Number.POSITIVE_INFINITY);
    return ledger.adopt(welcome);
  },
  setDelivery: (delivery: Delivery) => ledger.facts.setDelivery(delivery),
  setEpoch: (epoch: string) => ledger.facts.setEpoch(epoch),
  mustReset: (reason: string) => ledger.facts.mustReset(reason),
  recovered: () => ledger.facts.recovered(),
  setSynced(position: number) {
    // The late fills of these removals are still to be looked for after a power cut.
    if (recent) syncDatabase(recent.db);
    ledger.setSynced(position);
  },
  forgetThrough(position: number) {
    ledger.forgetThrough(position);
    laterPurges.forgetThrough(position);
    triggerCounts.forgetOld();
  },

  /** Begins a removal and gives its first batch. For a job that has finished before, it gives the stored result. */
  beginRemoval(job: Removal, reach: Reach): JobResult | Batch {
    const result = ledger.open(job);
    if (result) return result;
    // The search may miss what is stored from here on, so `apply` must check each fill against this removal.
    recent?.add(job.action, reach);
    return firstBatch(job, reach);
  },
  /**
   * Begins a group of jobs that `packJobs` has packed, and gives all the entries to act on, as JSON. If two purges find
   * the same entry, the first counts it.
   */
  beginByKeys(json: string): string {
    const jobs = unpackJobs(json);
    const [found, claimed] = [search.findByKeys(jobs), new Map<string, Row>()];
    ledger.atomically(() => {
      const counted = jobs[0]?.job.action === "purge" ? ledger.counted() : undefined;
      const due = jobs.filter(({ job }, at) => {
        const left = found[at]?.filter(({ id }) => !counted || !claimed.has(id)) ?? [];
        const rows = ledger.openWith(job, left, counted ?? countedBefore(job));
        for (const row of rows ?? []) claimed.set(row.id, row);
        return rows !== undefined;
      });
      if (!due[0] || !recent) return;
      const { action, hosts } = due[0].job;
      const [keys, stems] = [joined(due.map((one) => one.keys)), joined(due.map((one) => one.stems))];
      const anyDirectives = due.some((one) => one.anyDirectives);
      recent.add(action, { keys, stems, anyDirectives, selectors: [], hosts, scopes: BY_HOST });
    });
    return JSON.stringify(Array.from(claimed.values(), toEntry));
  },
  furtherOf: (position: number) => ledger.furtherOf(position),
  setFurther: (position: number, further: Further) => ledger.setFurther(position, further),
  /** Finishes the jobs of `beginByKeys` and gives their results as JSON. A job that had a result already keeps it. */
  finishByKeys: (positions: number[], caveats: Caveats) =>
    `[${ledger.atomically(() => positions.map((one) => ledger.finishOnce(one, caveats)))}]`,
  /** Does for a dry run what `beginRemoval` does for a removal, except that later fills are not checked against it. */
  beginCount: (job: Removal, reach: Reach): JobResult | Batch => ledger.open(job) ?? firstBatch(job, reach),
  nextBatch,
  resultOf: (position: number) => ledger.resultOf(position),
  confirm: (position: number) => ledger.confirm(position),
  finish(position: number, result: Partial<JobResult>) {
    searches.delete(position);
    laterPurges.end(position);
    return ledger.finish(position, result);
  },
  /** Ends a job that was cancelled or has expired, whether it has run in part or not at all. */
  endEarly(job: Removal | Preposition, outcome: JobResult["outcome"]): JobResult {
    searches.delete(job.position);
    // A purge that never began is recorded without selectors, so that no preposition leaves out URLs because of it.
    const nothing = job.action === "purge" ? { ...job, selectors: [] } : job;
    return ledger.open(nothing) ?? ledger.finish(job.position, { outcome });
  },

  beginPreposition: (job: Preposition) => ledger.open(job),
  /** Gives the URLs of a preposition that a later purge has matched already, and that must not be fetched. */
  purgedLater: (job: Pick<Preposition, "position" | "tenant" | "urls">) => laterPurges.purgedIn(job),
  /** Gives the codes of the tags that the tenant has purged since a job of a preposition. */
  tagsPurgedSince: (job: Pick<Preposition, "position" | "tenant">) => codesSelectedBy(laterPurges.tagsAfter(job)),
  /** Gives those of the entries that have one of these tags, and those that have gone since they were found. */
  taggedAmong(entries: CacheEntry[], codes: number[]): { tagged: CacheEntry[]; gone: CacheEntry[] } {
    const [wanted, tags] = [new Set(codes), file.entries.tagsOf(entries.map(({ id }) => id))];
    return {
      tagged: entries.filter(({ id }) => tags.get(id)?.some((code) => wanted.has(code))),
      gone: entries.filter(({ id }) => !file.entries.has(id)),
    };
  },
  /** Does what `purgedLater` does for URLs that the preposition's jobs have stored already. */
  purgedSince({ position, tenant, urls }: Pick<Preposition, "position" | "tenant" | "urls">): string[] {
    laterPurges.end(position);
    return laterPurges.purgedIn({ position, tenant, urls });
  },
};

export type IndexMethods = typeof methods;

serve(methods, (error) => {
  isDamaged ||= isDamage(error);
});
