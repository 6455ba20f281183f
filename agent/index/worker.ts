// SQLite and re2 are synchronous, so they run here, and a host program's event loop stays free.
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { Delivery, JobResult, Preposition, Removal, Welcome } from "../../shared/link/messages.js";
import { matcher } from "../../shared/match/matcher.js";
import { plan } from "../../shared/match/plan.js";
import { EVERYTHING, type Selector } from "../../shared/match/selector.js";
import { formatKey, keyOf, parseUrl } from "../../shared/match/url.js";
import { serve } from "../../shared/thread.js";
import type { CacheEntry } from "../caches/cache.js";
import { openDatabase } from "../database.js";
import { areasOf } from "./areas.js";
import { type Change, Entries, keyOrNothing, type Row } from "./entries.js";
import { LEDGER_FORMAT, Ledger } from "./ledger.js";
import { RECENT_FORMAT, RecentRemovals, type Removing } from "./recent.js";
import { IndexSearch } from "./search.js";

/** Entries to act on. With `last`, the search has no more. */
export interface Batch {
  entries: CacheEntry[];
  last: boolean;
}

let ledger: Ledger;
let entries: Entries;
let search: IndexSearch;
let recent: RecentRemovals | undefined;
const searches = new Map<number, { rows: Iterator<Row[]>; action: Removal["action"] }>();

/** Differs after each start of the machine, on Linux. */
function bootId(): string {
  const file = "/proc/sys/kernel/random/boot_id";
  return existsSync(file) ? readFileSync(file, "utf8").trim() : "unknown";
}

function toEntry(row: Row): CacheEntry {
  return { id: row.id, url: `http://${formatKey(row)}`, size: row.size, partOf: row.partOf ?? undefined };
}

function nextBatch(position: number): Batch {
  const running = searches.get(position);
  if (!running) throw new Error(`job ${position} is not open`);
  const next = running.rows.next();
  if (next.done) return { entries: [], last: true };
  const counted = running.action === "purge" ? ledger.counted() : undefined;
  return { entries: ledger.claim(position, next.value, counted).map(toEntry), last: false };
}

function firstBatch({ position, hosts, action }: Removal, selectors: Selector[]): Batch {
  searches.set(position, { rows: search.run(plan(selectors, hosts)), action });
  return nextBatch(position);
}

let listing = false;
let everything: Iterator<Row[]> | undefined;

const methods = {
  open(folder: string, { ignoresPort = false, longestFetchMs }: { ignoresPort?: boolean; longestFetchMs?: number }) {
    ledger = new Ledger(openDatabase(join(folder, "agent.db"), LEDGER_FORMAT));
    ledger.startRun(bootId());
    entries = new Entries(join(folder, "index.db"));
    search = new IndexSearch(entries, { ignoresPort });
    if (longestFetchMs)
      recent = new RecentRemovals(openDatabase(join(folder, "recent.db"), RECENT_FORMAT), {
        keepMs: longestFetchMs,
        ignoresPort,
      });
  },
  close() {
    for (const part of [entries, recent]) part?.db.close();
    ledger?.endRun();
  },

  /** Gives the totals, and the entries whose fetches a purge or invalidation has overtaken. */
  apply(json: string) {
    // JSON crosses between threads faster than objects do.
    const changes: Change[] = JSON.parse(json);
    entries.apply(changes);
    const late: Record<Removal["action"], CacheEntry[]> = { purge: [], invalidate: [] };
    for (const change of recent?.any ? changes : []) {
      if (typeof change === "string" || change.fetchBegan === undefined) continue;
      const key = keyOrNothing(change.url);
      const removal = key && recent?.after(change.fetchBegan, key);
      // A listing may meet what a purge that was cut short has still to count, so it leaves the entries in place.
      if (removal) late[listing ? "invalidate" : removal.action].push(change);
    }
    return { totals: entries.totals, late };
  },
  /** A new file, in case the old one is damaged. Searches that were running in it fail, and their jobs begin again. */
  clear() {
    listing = true;
    entries.db.close();
    entries = new Entries(entries.db.name);
    search = new IndexSearch(entries, search.options);
  },
  /** The cache has been listed, and from here on reports each entry as it lands. */
  listed() {
    listing = false;
    if (recent) recent.seenThrough = Number.POSITIVE_INFINITY;
  },
  guard: (removal: Removing) => recent?.add(removal),
  areasOf,
  lookup: (url: string) => search.exact(keyOf(parseUrl(url))).map(toEntry),
  /** Pages through every entry, whoever's it is. */
  everything(fromStart: boolean): Batch {
    if (fromStart || !everything) everything = search.run(plan([EVERYTHING], entries.hosts()));
    const next = everything.next();
    return next.done ? { entries: [], last: true } : { entries: next.value.map(toEntry), last: false };
  },

  facts: () => ledger.facts(),
  adopt(welcome: Welcome) {
    searches.clear();
    return ledger.adopt(welcome);
  },
  deliver: (delivery: Delivery) => ledger.deliver(delivery),
  renameLog: (log: string) => ledger.renameLog(log),
  resetDone: () => ledger.resetDone(),
  forgetThrough: (position: number) => ledger.forgetThrough(position),

  /** The stored result of a job that has run before, or else its first batch. */
  beginRemoval(job: Removal): JobResult | Batch {
    const result = ledger.open(job);
    if (result) return result;
    // From here on, what lands is no longer sure to be met by the search.
    recent?.add(job);
    return firstBatch(job, job.selectors);
  },
  /** The entries for jobs that name all their URLs. Of two purges that meet one entry, the first counts it. */
  beginListed(jobs: Removal[]): CacheEntry[] {
    const claimed = new Map<string, Row>();
    ledger.atomically(() => {
      const due = jobs.filter((job) => !ledger.open(job));
      if (due[0]) recent?.add({ ...due[0], selectors: due.flatMap(({ selectors }) => selectors) });
      const counted = due[0]?.action === "purge" ? ledger.counted() : undefined;
      for (const { position, action, selectors, hosts } of due) {
        const rows = [...search.run(plan(selectors, hosts))].flat();
        const left = action === "purge" ? rows.filter(({ id }) => !claimed.has(id)) : rows;
        for (const row of ledger.claimAll(position, left, counted)) claimed.set(row.id, row);
      }
    });
    return [...claimed.values()].map(toEntry);
  },
  finishListed: (positions: number[], lowerBound: true | undefined) =>
    ledger.atomically(() => positions.map((one) => ledger.resultOf(one) ?? ledger.finish(one, { lowerBound }))),
  /** As `beginRemoval`, for a dry run, which later landings are not held against. */
  beginCount: (job: Removal, selectors: Selector[]): JobResult | Batch =>
    ledger.open(job) ?? firstBatch(job, selectors),
  nextBatch,
  resultOf: (position: number) => ledger.resultOf(position),
  confirm: (position: number) => ledger.confirm(position),
  finish(position: number, result: Partial<JobResult>) {
    searches.delete(position);
    return ledger.finish(position, result);
  },
  /** Ends a job that may have run in part, or not at all. */
  endEarly(job: Removal | Preposition, outcome: JobResult["outcome"]): JobResult {
    searches.delete(job.position);
    const nothing = job.action === "purge" ? { ...job, selectors: [] } : job;
    return ledger.open(nothing) ?? ledger.finish(job.position, { outcome });
  },

  beginPreposition: (job: Preposition) => ledger.open(job),
  /** The URLs of a preposition that a later purge has taken out already. */
  overtaken({ position, tenant, urls }: Preposition): string[] {
    const purges = ledger.purgesAfter(position, tenant).map(({ selectors, hosts }) => matcher(selectors, hosts));
    if (purges.length === 0) return [];
    return urls.filter((url) => {
      const key = keyOf(parseUrl(url));
      return purges.some((matches) => matches(key));
    });
  },
};

export type IndexMethods = typeof methods;

serve(methods);
