// SQLite and re2 are synchronous, so they run here, and a host program's event loop stays free.
import { join } from "node:path";
import type { JobResult, Preposition, Removal, Welcome } from "../../shared/link/messages.js";
import { plan } from "../../shared/match/plan.js";
import { matcher } from "../../shared/match/selector.js";
import { formatKey, keyOf, parseUrl } from "../../shared/match/url.js";
import { serve } from "../../shared/thread.js";
import type { CacheEntry } from "../caches/cache.js";
import { type Change, Entries, type Row } from "./entries.js";
import { Ledger } from "./ledger.js";
import { openLedgerFile } from "./ledger-file.js";
import { IndexSearch } from "./search.js";

/** Entries to act on. With `last`, the search has no more. */
export interface Batch {
  entries: CacheEntry[];
  last: boolean;
}

let ledger: Ledger;
let entries: Entries;
let search: IndexSearch;
const searches = new Map<number, { rows: Iterator<Row[]>; once: boolean }>();

function toEntry(row: Row): CacheEntry {
  return { id: row.id, url: `http://${formatKey(row)}`, size: row.size, partOf: row.partOf ?? undefined };
}

function nextBatch(position: number): Batch {
  const running = searches.get(position);
  if (!running) throw new Error(`job ${position} is not open`);
  const next = running.rows.next();
  if (next.done) return { entries: [], last: true };
  return { entries: ledger.claim(position, next.value).map(toEntry), last: running.once };
}

let everything: Iterator<Row[]> | undefined;

const methods = {
  open(folder: string, ignoresPort: boolean) {
    ledger = new Ledger(openLedgerFile(join(folder, "agent.db")));
    entries = new Entries(join(folder, "index.db"));
    search = new IndexSearch(entries.db, { ignoresPort });
  },
  close() {
    entries?.db.close();
    ledger?.db.close();
  },

  apply(changes: Change[]) {
    entries.apply(changes);
    return entries.totals;
  },
  clear: () => entries.clear(),
  lookup: (url: string) => search.exact(keyOf(parseUrl(url))).map(toEntry),
  /** Pages through every entry, whoever's it is. */
  everything(fromStart: boolean): Batch {
    const all = { kind: "regex", text: "^/", caseSensitive: true, withQuery: false } as const;
    if (fromStart || !everything) everything = search.run(plan([all], entries.hosts()));
    const next = everything.next();
    return next.done ? { entries: [], last: true } : { entries: next.value.map(toEntry), last: false };
  },

  facts: () => ledger.facts(),
  adopt(welcome: Welcome) {
    searches.clear();
    return ledger.adopt(welcome);
  },
  resetDone: () => ledger.resetDone(),
  forgetThrough: (position: number) => ledger.forgetThrough(position),

  /** The stored result of a job that has run before, or else its first batch. */
  beginRemoval(job: Removal): JobResult | Batch {
    const result = ledger.open(job);
    if (result) return result;
    const steps = plan(job.selectors, job.hosts);
    searches.set(job.position, { rows: search.run(steps), once: steps.every((step) => step.kind === "exact") });
    return nextBatch(job.position);
  },
  nextBatch,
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
