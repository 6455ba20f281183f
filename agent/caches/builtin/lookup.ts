import type { FileHandle } from "node:fs/promises";
import { formatKey, keyOf, type WebUrl } from "../../../shared/match/url.js";
import { discard, type Headers, type SourceResponse } from "../../../shared/source/client.js";
import type { Fetch, Fetches } from "./fetches.js";
import type { StoredObject } from "./files.js";
import { Fill } from "./fill.js";
import { conditions, endToEnd, judge, updatedBy304, variantOf } from "./headers.js";
import type { Shelf } from "./shelf.js";

/** Whoever gets this must close `body`. */
export interface Held {
  via: "HIT" | "REVALIDATED";
  object: StoredObject;
  body: FileHandle;
}

/** Whoever gets this must read `body`, to its end if the object is to be stored. */
export interface Missed {
  via: "MISS";
  status: number;
  headers: Headers;
  body: AsyncIterable<Buffer>;
  /** What becomes of the body. */
  fate: Pick<Fill, "stored" | "refusal">;
  /** Lets go of a body that is not being stored, unread. */
  discard(): void;
}

export function passedOn(response: SourceResponse, refusal: string): Missed {
  const { statusCode: status, headers, body } = response;
  const fate = { stored: undefined, refusal: new Error(refusal) };
  return { via: "MISS", status, headers: endToEnd(headers), body, fate, discard: () => discard(response) };
}

/** Finds the representation for a request, in the cache or else at the origin. Nothing stale is ever served. */
export class Lookup {
  constructor(
    readonly shelf: Shelf,
    readonly fetches: Fetches,
  ) {}

  async get(url: WebUrl, request: Headers, ask: (headers: Headers) => Promise<SourceResponse>): Promise<Held | Missed> {
    const key = formatKey(keyOf(url));
    for (let waited = false; ; waited = true) {
      const object = this.shelf.find(key, request);
      if (object && object.freshUntil > Date.now()) {
        const body = await this.#open(object);
        if (body) return { via: "HIT", object, body };
        continue;
      }
      const pending = waited ? undefined : this.fetches.pending(this.shelf.sharedKey(key));
      if (!pending) return this.#fetch(key, request, object, ask);
      await pending;
    }
  }

  async #fetch(
    key: string,
    request: Headers,
    stale: StoredObject | undefined,
    ask: (headers: Headers) => Promise<SourceResponse>,
  ): Promise<Held | Missed> {
    const fetch = this.fetches.begin(this.shelf.sharedKey(key), key);
    let body: FileHandle | undefined;
    try {
      body = stale && (await this.#open(stale));
      const response = await ask(stale && body ? { ...request, ...conditions(stale.headers) } : request);
      if (stale && body && response.statusCode === 304) {
        await response.body.dump();
        const object = await this.#refresh(stale, request, response.headers, fetch);
        return { via: "REVALIDATED", object, body };
      }
      await body?.close();
      // After a server error the old body is kept, for a later 304.
      if (stale && response.statusCode < 500) this.shelf.drop(stale);
      return this.#miss(key, request, response, fetch);
    } catch (error) {
      fetch.end();
      await body?.close();
      throw error;
    }
  }

  async #refresh(stale: StoredObject, request: Headers, notModified: Headers, fetch: Fetch): Promise<StoredObject> {
    const headers = updatedBy304(stale.headers, notModified);
    const verdict = judge(request, stale.status, headers);
    const object = { ...stale, headers, bornAt: Date.now() };
    if ("refusal" in verdict) this.shelf.drop(stale);
    // If this cannot be written, the object is merely stale again after a restart.
    else if (!fetch.abandoned) await this.shelf.update(stale.id, { headers, ...verdict }).catch(() => {});
    fetch.end();
    return object;
  }

  #miss(key: string, request: Headers, response: SourceResponse, fetch: Fetch): Missed {
    const { statusCode: status } = response;
    const headers = endToEnd(response.headers);
    const tooLarge = Number(headers["content-length"]) > this.shelf.maxSize;
    const verdict = tooLarge ? { refusal: "it is larger than the cache's max-size" } : judge(request, status, headers);
    if ("refusal" in verdict) {
      fetch.end();
      return passedOn(response, verdict.refusal);
    }
    const fill = new Fill(this.shelf, fetch, {
      key,
      variant: variantOf(request, headers),
      status,
      headers,
      ...verdict,
    });
    return {
      via: "MISS",
      status,
      headers,
      body: fill.through(response.body),
      fate: fill,
      discard: () => discard(response),
    };
  }

  async #open(object: StoredObject): Promise<FileHandle | undefined> {
    const body = await this.shelf.files.openBody(object.id);
    if (!body) this.shelf.drop(object);
    return body;
  }
}
