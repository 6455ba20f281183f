import { type FileHandle, mkdir, open, readdir, readFile, rename, unlink, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { z } from "zod";
import { codeOf } from "../../../shared/errors.js";

const FORMAT = "1";

const StoredObject = z.object({
  id: z.string(),
  /** As `formatKey` writes it. */
  key: z.string(),
  variant: z.array(z.tuple([z.string(), z.string().nullable()])),
  status: z.int(),
  headers: z.record(z.string(), z.union([z.string(), z.array(z.string())]).optional()),
  size: z.int(),
  bornAt: z.number(),
  freshUntil: z.number(),
});
export type StoredObject = z.infer<typeof StoredObject>;

function ignoreMissing(error: unknown): undefined {
  if (codeOf(error) !== "ENOENT") throw error;
}

/**
 * The built-in cache on disk: `objects/ab/ID` is a body, which never changes, and `ID.json` beside it describes it.
 * An object exists once its description does.
 */
export class ObjectFiles {
  /** Changes to one object's files happen in order. */
  readonly #busy = new Map<string, Promise<unknown>>();

  constructor(readonly folder: string) {}

  /** Every whole object. What a crash has left half-written is removed. */
  async load(): Promise<StoredObject[]> {
    const objects = join(this.folder, "objects");
    const format = await readFile(join(this.folder, "format"), "utf8").catch(ignoreMissing);
    if (format && format.trim() !== FORMAT)
      throw new Error(`${this.folder} has format ${format.trim()}, from a newer release`);
    await mkdir(objects, { recursive: true });
    if (!format) await writeFile(join(this.folder, "format"), `${FORMAT}\n`);

    const found: StoredObject[] = [];
    for (const shard of (await readdir(objects)).filter((name) => /^[\da-f]{2}$/.test(name))) {
      const ids = new Set((await readdir(join(objects, shard))).map((name) => name.replace(/\..*/, ""))).values();
      const readers = Array.from({ length: 8 }, async () => {
        for (const id of ids) {
          const object = await this.#read(id);
          if (object) found.push(object);
          else await this.remove(id);
        }
      });
      await Promise.all(readers);
    }
    return found;
  }

  async createBody(id: string): Promise<FileHandle> {
    await mkdir(dirname(this.#path(id)), { recursive: true });
    return open(this.#path(id), "wx");
  }

  openBody(id: string): Promise<FileHandle | undefined> {
    return open(this.#path(id)).catch(ignoreMissing);
  }

  describe(object: StoredObject): Promise<void> {
    const path = `${this.#path(object.id)}.json`;
    return this.#inTurn(object.id, async () => {
      await writeFile(`${path}.new`, JSON.stringify(object));
      await rename(`${path}.new`, path);
    });
  }

  remove(id: string): Promise<void> {
    return this.#inTurn(id, async () => {
      for (const suffix of [".json", "", ".json.new"]) await unlink(this.#path(id) + suffix).catch(ignoreMissing);
    });
  }

  /** Resolves when the changes begun so far have been made. */
  async settled(): Promise<void> {
    await Promise.allSettled(this.#busy.values());
  }

  async #read(id: string): Promise<StoredObject | undefined> {
    const body = await this.openBody(id);
    const size = await body?.stat().finally(() => body.close());
    const text = await readFile(`${this.#path(id)}.json`, "utf8").catch(ignoreMissing);
    try {
      const object = StoredObject.parse(JSON.parse(text ?? ""));
      return object.id === id && object.size === size?.size ? object : undefined;
    } catch {
      return undefined;
    }
  }

  #inTurn(id: string, change: () => Promise<void>): Promise<void> {
    const done = (this.#busy.get(id) ?? Promise.resolve()).then(change, change).finally(() => {
      if (this.#busy.get(id) === done) this.#busy.delete(id);
    });
    this.#busy.set(id, done);
    return done;
  }

  #path(id: string): string {
    return join(this.folder, "objects", id.slice(0, 2), id);
  }
}
