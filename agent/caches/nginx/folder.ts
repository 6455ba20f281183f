import { existsSync } from "node:fs";
import { messageOf, quote } from "../../../shared/errors.js";
import { keyOf, parseUrl, UrlError } from "../../../shared/match/url.js";
import type { RecentRemovals } from "../../index/recent.js";
import type { CacheEntry } from "../cache.js";
import { type CacheFile, expireCacheFile, readCacheFile, replaceWithStaleCopy } from "./cache-file.js";
import { KeyReader, RECOMMENDED_KEY } from "./key.js";
import { judge, type Suspicion, suspicionAfterInvalidating } from "./landings.js";
import { unlinkQuickly } from "./unlink.js";
import { TreeWatch } from "./watch.js";

export interface Changes {
  stored: CacheEntry[];
  removed: string[];
  /** Whether another call would give more. */
  more: boolean;
  /** Events were lost, so the folder has to be read anew. */
  lost: boolean;
  /** Why the folder cannot be trusted to be fully known. */
  fault?: string;
  /** A key that names no URL. */
  strangeKey?: string;
}

/** Small enough that the kernel's queue of events is emptied every few milliseconds. */
const FILES_AT_ONCE = 512;
const STRANGE_KEYS_KEPT = 1000;

/** nginx's cache folder: what changes in it, and the changes we make. All of it is synchronous, for a worker thread. */
export class CacheFolder {
  readonly keys = new KeyReader();
  #watch: TreeWatch;
  readonly #touched = new Set<string>();
  /** What has been examined and not yet handed on; undefined for an entry that has gone. */
  readonly #examined = new Map<string, CacheEntry | undefined>();
  /** The suffixes of the temporary files of each fill in progress. */
  readonly #filling = new Map<string, Set<string>>();
  readonly #unreadable = new Map<string, string>();
  readonly #strangeKeys = new Map<string, string>();
  #keysUnderstood = 0;
  #lost = false;
  #hurrying = false;

  constructor(
    readonly root: string,
    readonly recent: RecentRemovals,
  ) {
    this.#watch = this.#newWatch();
  }

  /** Forgets everything, so that the next changes are the folder's whole contents. */
  restart(): void {
    this.#watch.close();
    this.#watch = this.#newWatch();
    for (const known of [this.#touched, this.#examined, this.#filling, this.#unreadable, this.#strangeKeys])
      known.clear();
    this.#keysUnderstood = 0;
    this.#lost = false;
  }

  async changes(): Promise<Changes> {
    const askedAt = Date.now();
    await this.#watch.barrier();
    const more = this.#step();
    if (!more && !this.#lost) this.recent.seenThrough = askedAt;
    const examined = [...this.#examined];
    this.#examined.clear();
    const [strangeKey] = this.#strangeKeys.values();
    return {
      stored: examined.flatMap(([, entry]) => entry ?? []),
      removed: examined.flatMap(([id, entry]) => (entry ? [] : [id])),
      more,
      lost: this.#lost,
      fault: more ? undefined : this.#fault(strangeKey),
      strangeKey,
    };
  }

  /** Unlinking a temporary file stops its fill from being stored; its client still gets the body. */
  unlink(ids: string[]): void {
    unlinkQuickly(ids.flatMap((id) => this.#paths(id)));
    for (const id of ids) {
      this.#examined.delete(id);
      this.#touched.add(id);
    }
    this.recent.dropNotes(ids);
  }

  expire(id: string): void {
    for (const path of this.#paths(id)) {
      const file = readCacheFile(path);
      if (!file) continue;
      const { keepMs } = this.recent.options;
      this.recent.setNote(id, suspicionAfterInvalidating(file, this.recent.note(id), Date.now() + 1, keepMs));
      expireCacheFile(path);
    }
  }

  #newWatch(): TreeWatch {
    return new TreeWatch(this.root, {
      touched: (id, temporary) => {
        this.#touched.add(id);
        if (temporary) this.#filling.set(id, (this.#filling.get(id) ?? new Set<string>()).add(temporary));
      },
      stirred: () => this.#hurry(),
      lost: () => {
        this.#lost = true;
      },
    });
  }

  /** After a removal, what lands is looked at as it lands, and not only when the agent next asks. */
  #hurry(): void {
    if (this.#hurrying || !this.recent.any) return;
    this.#hurrying = true;
    setImmediate(() => {
      this.#hurrying = false;
      try {
        if (this.#step() && this.#examined.size < 64 * FILES_AT_ONCE) this.#hurry();
      } catch {
        // The folder stays unread, so the next call for changes meets the same error.
      }
    });
  }

  /** Gives whether there is more to do. */
  #step(): boolean {
    const { unread } = this.#watch;
    let [folders, files] = [0, 0];
    for (const folder of unread) {
      if (this.#touched.size >= FILES_AT_ONCE || ++folders > FILES_AT_ONCE) break;
      this.#watch.read(folder);
    }
    for (const id of this.#touched) {
      if (++files > FILES_AT_ONCE) break;
      this.#touched.delete(id);
      this.#examined.set(id, this.#examine(id));
    }
    return this.#touched.size > 0 || unread.size > 0;
  }

  /** Temporary files first: one that is renamed meanwhile is then met under its final name. */
  #paths(id: string): string[] {
    return [...(this.#filling.get(id) ?? []), ""].map((suffix) => `${this.root}/${id}${suffix}`);
  }

  /** A fill in progress counts, since its client may have the whole response before the final file exists. */
  #examine(id: string): CacheEntry | undefined {
    let entry: CacheEntry | undefined;
    this.#unreadable.delete(id);
    this.#strangeKeys.delete(id);
    for (const path of this.#paths(id)) {
      const suffix = path.slice(`${this.root}/${id}`.length);
      try {
        // Asking first is much cheaper than the exception, and most of a purge's events are for files that have gone.
        const exists = existsSync(path);
        if (!exists && this.#filling.get(id)?.delete(suffix) && this.#filling.get(id)?.size === 0)
          this.#filling.delete(id);
        const file = exists ? readCacheFile(path) : undefined;
        entry = (file && this.#entryOf(id, file)) ?? entry;
        if (entry && file && !suffix) this.#judgeLanding(entry, file, path);
      } catch (error) {
        this.#unreadable.set(id, `${path} cannot be used: ${messageOf(error)}`);
      }
    }
    return entry;
  }

  #entryOf(id: string, file: CacheFile): CacheEntry | undefined {
    const entry = this.keys.entryOf(id, file);
    if (entry) this.#keysUnderstood++;
    else if (this.#strangeKeys.size < STRANGE_KEYS_KEPT) this.#strangeKeys.set(id, file.key);
    return entry;
  }

  #judgeLanding({ id, url }: CacheEntry, file: CacheFile, path: string): void {
    if (!this.recent.any || file.isExpired) return;
    let removal: ReturnType<RecentRemovals["after"]>;
    try {
      removal = this.recent.after(0, keyOf(parseUrl(url)));
    } catch (error) {
      if (!(error instanceof UrlError)) throw error;
    }
    if (!removal) return;
    const known = this.recent.note<Suspicion>(id);
    const before = known && known.since >= removal.at ? known : { since: Math.max(removal.at, Date.now()), strikes: 0 };
    const { action, after } = judge(before, file, { removedAt: removal.at, now: Date.now() });
    if (action === "expire") expireCacheFile(path);
    if (action === "replace") {
      replaceWithStaleCopy(path);
      after.expired = readCacheFile(path)?.identity;
    }
    if (after !== before) this.recent.setNote(id, after);
  }

  /** A few strange keys may be a client's doing; if they are most, purges would miss without a word. */
  #fault(strangeKey: string | undefined): string | undefined {
    const [unreadable] = this.#unreadable.values();
    for (const id of this.#unreadable.keys()) this.#touched.add(id);
    if (unreadable || strangeKey === undefined || this.#strangeKeys.size < this.#keysUnderstood) return unreadable;
    return `the cache key ${quote(strangeKey)} names no URL of a tenant. Set proxy_cache_key ${RECOMMENDED_KEY}, and empty the folder.`;
  }
}
