import { existsSync, unlinkSync } from "node:fs";
import { codeOf, messageOf, quote } from "../../../shared/errors.js";
import type { CacheEntry } from "../cache.js";
import { type CacheFile, expireCacheFile, readCacheFile } from "./cache-file.js";
import { entryOf, RECOMMENDED_KEY } from "./key.js";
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
  /** The first key that names no URL. */
  strangeKey?: string;
}

/** Small enough that the kernel's queue of events is emptied every few milliseconds. */
const FILES_AT_ONCE = 512;

/** nginx's cache folder: what changes in it, and the changes we make. All of it is synchronous, for a worker thread. */
export class CacheFolder {
  #watch: TreeWatch;
  readonly #touched = new Set<string>();
  /** The suffixes of the temporary files of each fill in progress. */
  readonly #filling = new Map<string, Set<string>>();
  readonly #unreadable = new Map<string, string>();
  #lost = false;
  #strangeKey: string | undefined;
  #keysUnderstood = false;

  constructor(readonly root: string) {
    this.#watch = this.#newWatch();
  }

  /** Forgets everything, so that the next changes are the folder's whole contents. */
  restart(): void {
    this.#watch.close();
    this.#watch = this.#newWatch();
    for (const collection of [this.#touched, this.#filling, this.#unreadable]) collection.clear();
    this.#lost = false;
    this.#strangeKey = undefined;
  }

  async changes(): Promise<Changes> {
    await this.#watch.barrier();
    const { unread } = this.#watch;
    let folders = 0;
    for (const folder of unread) {
      if (this.#touched.size >= FILES_AT_ONCE || ++folders > FILES_AT_ONCE) break;
      this.#watch.read(folder);
    }

    const stored: CacheEntry[] = [];
    const removed: string[] = [];
    for (const id of this.#touched) {
      if (stored.length + removed.length >= FILES_AT_ONCE) break;
      this.#touched.delete(id);
      const entry = this.#examine(id);
      if (entry) stored.push(entry);
      else removed.push(id);
    }
    const more = this.#touched.size > 0 || unread.size > 0;
    return {
      stored,
      removed,
      more,
      lost: this.#lost,
      fault: more ? undefined : this.#fault(),
      strangeKey: this.#strangeKey,
    };
  }

  /** Unlinking a temporary file stops its fill from being stored; its client still gets the body. */
  unlink(id: string): void {
    for (const path of this.#paths(id)) {
      try {
        unlinkSync(path);
      } catch (error) {
        if (codeOf(error) !== "ENOENT") throw error;
      }
    }
  }

  expire(id: string): void {
    for (const path of this.#paths(id)) expireCacheFile(path);
  }

  /** Until when the finished file is fresh, in seconds since the epoch; 0 if there is none. */
  validUntil(id: string): number {
    return readCacheFile(`${this.root}/${id}`)?.validUntil ?? 0;
  }

  #newWatch(): TreeWatch {
    return new TreeWatch(this.root, {
      touched: (id, temporary) => {
        this.#touched.add(id);
        if (temporary) this.#filling.set(id, (this.#filling.get(id) ?? new Set<string>()).add(temporary));
      },
      lost: () => {
        this.#lost = true;
      },
    });
  }

  /** Temporary files first: one that is renamed meanwhile is then met under its final name. */
  #paths(id: string): string[] {
    return [...(this.#filling.get(id) ?? []), ""].map((suffix) => `${this.root}/${id}${suffix}`);
  }

  /** A fill in progress counts, since its client may have the whole response before the final file exists. */
  #examine(id: string): CacheEntry | undefined {
    const path = `${this.root}/${id}`;
    let file: CacheFile | undefined;
    this.#unreadable.delete(id);
    try {
      const suffixes = this.#filling.get(id);
      for (const suffix of suffixes ?? []) {
        if (existsSync(path + suffix)) file = readCacheFile(path + suffix) ?? file;
        else suffixes?.delete(suffix);
      }
      if (suffixes?.size === 0) this.#filling.delete(id);
      // Asking first is much cheaper than the exception, and most of a purge's events are for files that have gone.
      if (existsSync(path)) file = readCacheFile(path) ?? file;
    } catch (error) {
      this.#unreadable.set(id, `${path} cannot be read: ${messageOf(error)}`);
    }
    const entry = file && entryOf(id, file);
    if (entry) this.#keysUnderstood = true;
    else if (file) this.#strangeKey ??= file.key;
    return entry;
  }

  #fault(): string | undefined {
    const [unreadable] = this.#unreadable.values();
    for (const id of this.#unreadable.keys()) this.#touched.add(id);
    if (unreadable || this.#keysUnderstood || this.#strangeKey === undefined) return unreadable;
    return `the cache key ${quote(this.#strangeKey)} names no URL. Set proxy_cache_key ${RECOMMENDED_KEY}.`;
  }
}
