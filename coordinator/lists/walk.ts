import { setMaxListeners } from "node:events";
import { setImmediate as nextTurn } from "node:timers/promises";
import { plural } from "../../shared/errors.js";
import { formatKey, keyOf, type WebUrl } from "../../shared/match/url.js";
import { decodeStream } from "../../shared/text.js";
import type { ContentObject, ListType } from "../../shared/trigger/trigger.js";
import { Downloader } from "./download.js";
import { ListError, type Reference, type StreamFormat } from "./format.js";
import { isManifest, type ManifestType, STREAMS } from "./formats.js";
import type { ListLimits } from "./limits.js";
import { readManifest } from "./manifest.js";
import { SeenSet } from "./seen.js";
import type { ListSource } from "./source.js";

export type Finding =
  /** `unusable` marks a manifest that is unreadable or a redirect: to be purged, but not to be prepositioned. */
  { object: ContentObject; key: string; unusable?: boolean } | { object: ContentObject; error: ListError };

type List = Reference & { type: ListType };
type Download = Promise<{ url: WebUrl; text: string }>;

/** How many manifests are fetched ahead of the one being read. */
const READ_AHEAD = 4;
const BAD_ENTRIES_SHOWN = 10;
/** A stream that goes on like this without a new object is taken to be endless, or no list at all. */
const FRUITLESS = { entries: 200_000, badEntries: 1000, characters: 16 * 2 ** 20 };

const keyFor = (url: WebUrl) => formatKey(keyOf(url));
const isList = (reference: Reference): reference is List => reference.type !== undefined;
const plain = ({ url, type, size, labels }: Reference): ContentObject => ({ url, type, size, labels });

class OverLimit extends ListError {
  constructor(what: string) {
    super(`the trigger's lists hold more than ${what}`, undefined, "ereject");
  }
}

/**
 * Expands the lists of one trigger, depth first. Each object is found once, each list is read once, and a manifest is
 * found after all that it names. A list that fails is a finding too, and the others are still read.
 */
export class ListWalk {
  /** The keys found so far. A caller may add those that it has dealt with by other means. */
  readonly seen = new SeenSet();
  readonly #walked = new Set<string>();
  readonly #stop = new AbortController();
  readonly #downloader: Downloader;
  #named = 0;

  constructor(
    source: ListSource,
    readonly limits: ListLimits,
  ) {
    setMaxListeners(0, this.#stop.signal);
    this.#downloader = new Downloader(source, limits, this.#stop.signal);
  }

  /** Ends every request; an expansion that is running throws. To be called after the last use, too. */
  stop(): void {
    this.#stop.abort();
  }

  async *expand(objects: readonly ContentObject[]): AsyncGenerator<Finding[]> {
    const lists: List[] = [];
    const [first] = objects;
    try {
      yield this.#sort(objects, lists);
    } catch (error) {
      if (first) yield [this.#failure(first, error)];
    }
    yield* this.#walkAll(lists, 1);
  }

  /** Gives the new objects among the references, and adds the new lists to `lists`. */
  #sort(references: readonly Reference[], lists: List[], labels?: string[]): Finding[] {
    const findings: Finding[] = [];
    for (const named of references) {
      const reference = labels ? { ...named, labels: [...new Set([...labels, ...(named.labels ?? [])])] } : named;
      if (!isList(reference)) {
        findings.push(...this.#found(reference));
        continue;
      }
      // With other variables to import, a playlist may name other objects.
      const name = `${reference.type} ${keyFor(reference.url)} ${JSON.stringify([...(reference.variables ?? [])])}`;
      if (this.#walked.has(name)) continue;
      if (this.#walked.size >= this.limits["max-lists"])
        throw new OverLimit(`lists.max-lists (${this.limits["max-lists"]}) lists`);
      this.#walked.add(name);
      lists.push(reference);
    }
    return findings;
  }

  #found(object: ContentObject, unusable?: boolean): Finding[] {
    const key = keyFor(object.url);
    return this.seen.add(key) ? [{ object, key, unusable }] : [];
  }

  /** `#sort` for what a list names, up to the limit on objects. */
  *#take(references: Reference[], parent: List, lists: List[]): Generator<Finding[]> {
    const room = this.limits["max-objects"] - this.#named;
    this.#named += Math.min(room, references.length);
    yield this.#sort(references.slice(0, room), lists, parent.labels);
    if (references.length > room) throw new OverLimit(`lists.max-objects (${this.limits["max-objects"]}) objects`);
  }

  #failure(list: Reference, error: unknown): Finding {
    this.#stop.signal.throwIfAborted();
    if (!(error instanceof ListError)) throw error;
    return { object: plain(list), error };
  }

  async *#walkAll(lists: List[], depth: number): AsyncGenerator<Finding[]> {
    const tooDeep = depth > this.limits["max-depth"];
    const downloads = new Map<List, Download>();
    for (const [place, list] of lists.entries()) {
      for (const ahead of tooDeep ? [] : lists.slice(place, place + READ_AHEAD)) {
        if (!isManifest(ahead.type) || downloads.has(ahead)) continue;
        const download = this.#downloader.whole(ahead.url);
        download.catch(() => {});
        downloads.set(ahead, download);
      }
      const download = downloads.get(list);
      downloads.delete(list);

      const nested: List[] = [];
      const itself: [ContentObject, boolean][] = isManifest(list.type) ? [[plain(list), true]] : [];
      try {
        if (isManifest(list.type) && download) {
          const { url, text } = await download;
          if (keyFor(url) !== keyFor(list.url)) itself.push([{ ...plain(list), url }, true]);
          yield* this.#readManifest(list, list.type, url, text, nested);
          itself.push([itself.pop()?.[0] ?? plain(list), false]);
        } else if (!isManifest(list.type) && !tooDeep) {
          yield* this.#readStream(list, STREAMS[list.type], nested);
        } else {
          throw new ListError(
            `it is nested deeper than lists.max-depth (${this.limits["max-depth"]})`,
            undefined,
            "ereject",
          );
        }
      } catch (error) {
        yield [this.#failure(list, error)];
      }
      yield* this.#walkAll(nested, depth + 1);
      yield itself.flatMap(([object, unusable]) => this.#found(object, unusable));
    }
  }

  async *#readManifest(
    list: List,
    type: ManifestType,
    url: WebUrl,
    text: string,
    nested: List[],
  ): AsyncGenerator<Finding[]> {
    const room = this.limits["max-objects"] - this.#named;
    const input = { text, url, room, now: Date.now(), variables: list.variables, parts: new Map() };
    const parts: (() => Finding[])[] = [];
    let bytesLeft = this.limits["max-manifest-size"] - text.length;
    const fetchPart = async (url: WebUrl) => {
      const object = { url, labels: list.labels };
      const part = await this.#downloader.whole(url).catch((error) => {
        const failure = this.#failure(object, error);
        parts.push(() => [failure, ...this.#found(object, true)]);
      });
      if (!part) return null;
      parts.push(() => [...this.#found({ ...object, url: part.url }), ...this.#found(object, true)]);
      bytesLeft -= part.text.length;
      if (bytesLeft < 0)
        throw new ListError("with its remote parts it is larger than lists.max-manifest-size", undefined, "ereject");
      return part.text;
    };
    try {
      for await (const references of readManifest(type, input, fetchPart, this.#stop.signal)) {
        yield* this.#take(references, list, nested);
      }
    } finally {
      if (!this.#stop.signal.aborted) yield parts.flatMap((findings) => findings());
    }
  }

  /** The lists that it names wait until it has been read, so that its source is not kept waiting. */
  async *#readStream(list: List, format: StreamFormat, nested: List[]): AsyncGenerator<Finding[]> {
    const { url, body } = await this.#downloader.open(list.url, "max-list-size");
    const since = { entries: 0, badEntries: 0, characters: 0 };
    async function* measured() {
      for await (const piece of decodeStream(body)) {
        since.characters += piece.length;
        yield piece;
      }
    }

    let bad = 0;
    const own = new SeenSet();
    for await (const entries of format(measured(), url)) {
      const errors = entries.filter((entry) => entry instanceof ListError);
      const references = entries.filter((entry): entry is Reference => !(entry instanceof ListError));
      yield errors.slice(0, Math.max(0, BAD_ENTRIES_SHOWN - bad)).map((error) => this.#failure(list, error));
      bad += errors.length;
      yield* this.#take(references, list, nested);

      // One sample of each batch tells a list that moves on from one that repeats itself, whatever others have named.
      const last = references.at(-1);
      if (last && own.add(keyFor(last.url))) Object.assign(since, { entries: 0, badEntries: 0, characters: 0 });
      since.entries += references.length;
      since.badEntries += errors.length;
      if (since.badEntries > FRUITLESS.badEntries && !last)
        throw new ListError(`it was given up after ${bad} entries that are not valid`);
      if (since.entries > FRUITLESS.entries || since.characters > FRUITLESS.characters) {
        throw new ListError(
          "it goes on without naming a new object: it is endless, or a compression bomb",
          undefined,
          "ereject",
        );
      }
      await nextTurn();
    }
    if (bad > BAD_ENTRIES_SHOWN) throw new ListError(`${plural(bad - BAD_ENTRIES_SHOWN, "more line")} cannot be read`);
  }
}
