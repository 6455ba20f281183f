import { setTimeout as sleep } from "node:timers/promises";

/** How long a request waits for another's fetch of the same URL before it asks the origin itself. */
const LONGEST_WAIT_MS = 5000;

/** One request to the origin whose answer may be stored. */
export interface Fetch {
  /** That of the URL which was asked for. */
  key: string;
  /** Set when a purge or invalidation has overtaken it: its answer may be the old one. */
  abandoned: boolean;
  /** Says that nothing more will be stored from it. */
  end(): void;
}

/** The fetches in flight, so that requests for one URL share a fetch, and a purge can reach it. */
export class Fetches {
  readonly #byKey = new Map<string, Map<Fetch, Promise<void>>>();

  begin(shared: string, key: string): Fetch {
    const fetches = this.#byKey.get(shared) ?? new Map<Fetch, Promise<void>>();
    let wake = () => {};
    const fetch: Fetch = {
      key,
      abandoned: false,
      end: () => {
        if (fetches.delete(fetch) && fetches.size === 0) this.#byKey.delete(shared);
        wake();
      },
    };
    const ended = new Promise<void>((resolve) => {
      wake = resolve;
    });
    this.#byKey.set(shared, fetches.set(fetch, ended));
    return fetch;
  }

  /** Something to wait for, if the URL is being fetched. */
  pending(shared: string): Promise<void> | undefined {
    const fetches = this.#byKey.get(shared);
    if (!fetches) return undefined;
    const done = new AbortController();
    const patience = sleep(LONGEST_WAIT_MS, undefined, { signal: done.signal }).catch(() => {});
    return Promise.race([...fetches.values(), patience]).finally(() => done.abort());
  }

  abandon(affects: (key: string) => boolean): void {
    for (const fetches of this.#byKey.values()) {
      for (const fetch of fetches.keys()) {
        if (!affects(fetch.key)) continue;
        fetch.abandoned = true;
        fetch.end();
      }
    }
  }
}
