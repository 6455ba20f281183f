import { messageOf } from "../../../shared/errors.js";
import type { Log } from "../../../shared/log.js";
import type { Headers } from "../../../shared/source/client.js";
import type { CacheEntry, CacheObserver } from "../cache.js";
import type { ObjectFiles, StoredObject } from "./files.js";
import { selects } from "./headers.js";

function entryOf({ id, key, size }: StoredObject): CacheEntry {
  return { id, url: `http://${key}`, size };
}

/** Which objects the built-in cache holds, within its size limit. */
export class Shelf {
  /** The least recently used comes first. */
  readonly #byId = new Map<string, StoredObject>();
  /** By the key that they share, which the metadata decides. Each object keeps the key that it was fetched under. */
  readonly #byKey = new Map<string, StoredObject[]>();
  #bytes = 0;

  constructor(
    readonly files: ObjectFiles,
    readonly maxSize: number,
    readonly sharedKey: (key: string) => string,
    readonly observer: CacheObserver,
    readonly log: Log,
  ) {}

  async load(): Promise<void> {
    for (const object of (await this.files.load()).sort((a, b) => a.bornAt - b.bornAt)) this.add(object);
  }

  entries(): CacheEntry[] {
    return [...this.#byId.values()].map(entryOf);
  }

  /** To be called when `sharedKey` may have changed. */
  regroup(): void {
    this.#byKey.clear();
    for (const object of this.#byId.values()) this.#group(object);
  }

  find(key: string, request: Headers): StoredObject | undefined {
    const object = this.#byKey.get(this.sharedKey(key))?.findLast(({ variant }) => selects(variant, request));
    if (object) {
      this.#byId.delete(object.id);
      this.#byId.set(object.id, object);
    }
    return object;
  }

  /** Takes in an object whose files are written, in place of the same variant and of the least recently used. */
  add(object: StoredObject): void {
    const variant = JSON.stringify(object.variant);
    const same = this.#byKey
      .get(this.sharedKey(object.key))
      ?.find((other) => JSON.stringify(other.variant) === variant);
    if (same) this.drop(same);
    this.#group(object);
    this.#byId.set(object.id, object);
    this.#bytes += object.size;
    this.observer.stored(entryOf(object));
    if (this.#bytes <= this.maxSize) return;
    for (const oldest of this.#byId.values()) {
      if (this.#bytes <= this.maxSize) break;
      this.drop(oldest);
    }
  }

  /** Takes effect at once, and is on disk when it resolves. */
  async update(id: string, change: Partial<StoredObject>): Promise<void> {
    const object = this.#byId.get(id);
    if (object) await this.files.describe(Object.assign(object, change));
  }

  /** Stops serving the object at once. It stays in the index until its files have gone, so a failure is retried. */
  async remove(id: string): Promise<void> {
    this.#forget(id);
    await this.files.remove(id);
    this.observer.removed(id);
  }

  /** `remove`, for callers that do not wait. */
  drop({ id }: StoredObject): void {
    this.remove(id).catch((error) => this.log.error({ cause: messageOf(error) }, "a cached file cannot be removed"));
  }

  #group(object: StoredObject): void {
    const key = this.sharedKey(object.key);
    if (!this.#byKey.get(key)?.push(object)) this.#byKey.set(key, [object]);
  }

  #forget(id: string): void {
    const object = this.#byId.get(id);
    if (!object) return;
    this.#byId.delete(id);
    this.#bytes -= object.size;
    const key = this.sharedKey(object.key);
    const others = this.#byKey.get(key)?.filter((other) => other !== object) ?? [];
    if (others.length > 0) this.#byKey.set(key, others);
    else this.#byKey.delete(key);
  }
}
