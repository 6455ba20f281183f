import { randomBytes } from "node:crypto";
import type { FileHandle } from "node:fs/promises";
import { messageOf } from "../../../shared/errors.js";
import { CacheUnavailable, TransientFailure } from "../driver.js";
import type { Fetch } from "./fetches.js";
import type { StoredObject } from "./files.js";
import type { Shelf } from "./shelf.js";

/** Stores a body as it streams past. Failing to store it never fails the stream. */
export class Fill {
  /** Set once the object is held. */
  stored: StoredObject | undefined;
  /** Set once it is known that it will not be. */
  refusal: Error | undefined;
  readonly #id = randomBytes(12).toString("hex");
  #file: FileHandle | undefined;
  #size = 0;

  constructor(
    readonly shelf: Shelf,
    readonly fetch: Fetch,
    readonly object: Omit<StoredObject, "id" | "size">,
  ) {}

  /** The object is held before its last byte is passed on, so a client that has it all finds it in the cache. */
  async *through(body: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    const length = Number(this.object.headers["content-length"]);
    try {
      for await (const chunk of body) {
        this.#size += chunk.length;
        await this.#step(async (file) => file.writeFile(chunk));
        if (this.#size === length) await this.#commit();
        yield chunk;
      }
      await this.#commit();
    } finally {
      await this.#giveUp(new Error("the body was cut short"));
    }
  }

  async #commit(): Promise<void> {
    const object = { ...this.object, id: this.#id, size: this.#size };
    await this.#step(async (file) => {
      await file.close();
      await this.shelf.files.describe(object);
    });
    await this.#step(async () => {
      this.shelf.add(object);
      this.stored = object;
      this.fetch.end();
    });
  }

  async #step(write: (file: FileHandle) => Promise<void>): Promise<void> {
    if (this.stored || this.refusal) return;
    if (this.#size > this.shelf.maxSize) return this.#giveUp(new Error("it is larger than the cache's max-size"));
    try {
      this.#file ??= await this.shelf.files.createBody(this.#id);
      if (this.fetch.abandoned) await this.#giveUp(new TransientFailure("a purge or invalidation overtook the fetch"));
      else await write(this.#file);
    } catch (error) {
      this.shelf.log.error({ cause: messageOf(error) }, "an object cannot be written to the cache");
      await this.#giveUp(new CacheUnavailable(`the cache cannot be written: ${messageOf(error)}`));
    }
  }

  async #giveUp(refusal: Error): Promise<void> {
    if (this.stored || this.refusal) return;
    this.refusal = refusal;
    this.fetch.end();
    await Promise.allSettled([this.#file?.close(), this.shelf.files.remove(this.#id)]);
  }
}
