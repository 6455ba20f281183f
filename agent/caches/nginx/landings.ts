import { type CacheFile, headerOf } from "./cache-file.js";

/**
 * nginx does not record when a fetch began. So whatever is stored for a URL soon after it was purged or invalidated may
 * be the answer to an older request, and is made stale, until something shows that it is not.
 */
export interface Suspicion {
  /** When it began. It answers for every removal up to then. */
  since: number;
  /** The identity of the file that was last made stale. */
  expired?: string;
  /** Whether revalidations of that file may be older than the removal too. */
  doubted?: boolean;
  /** How many times a new file has been made stale, and when last. */
  strikes: number;
  struckAt?: number;
  /** The content that is known to be current; `true` if no fetch can have been in flight at all. */
  trusted?: string | true;
  /** Whether the file has been revalidated since. */
  refreshed?: boolean;
}

/** Answers that land this close together are taken to be those of one burst of requests. */
const BURST_MS = 100;
/** An origin that sends validators, but never a 304, is believed after this many rounds. */
const MOST_STRIKES = 3;

const validatorsOf = (file: CacheFile) => `${headerOf(file, "etag")} ${headerOf(file, "last-modified")}`.trim();

/** When the origin was asked for the file, if it has come through the server of cit-stamp.conf. */
function fetchBegan(file: CacheFile): number | undefined {
  const [, answered, took] = /^(\d+\.\d{3}) (\d+\.\d{3})$/.exec(headerOf(file, "cit-fetch")) ?? [];
  return answered ? Math.round((Number(answered) - Number(took)) * 1000) : undefined;
}

/** For a file that an invalidation is about to make stale. */
export function suspicionAfterInvalidating(
  file: CacheFile,
  before: Suspicion | undefined,
  since: number,
  longestFetchMs: number,
): Suspicion {
  const fresh = file.validUntil * 1000 > since;
  const settled = since - file.changedAt > longestFetchMs;
  // nginx asks the origin only for a file that is stale, and may have had several such requests out when one was answered.
  const revalidating = !fresh || before?.refreshed || (!settled && file.validatedAt * 1000 > file.bornAt + 1000);
  const expired = file.identity;
  return {
    since,
    expired,
    strikes: 0,
    doubted: revalidating,
    trusted: fresh && settled ? true : undefined,
  };
}

/** What to do with a fresh file, and what is known afterwards. */
export function judge(
  before: Suspicion,
  file: CacheFile,
  { removedAt, now }: { removedAt: number; now: number },
): { action: "keep" | "expire" | "replace"; after: Suspicion } {
  const validators = validatorsOf(file);
  const content = validators || file.identity;
  const { since, expired, doubted, strikes, struckAt = 0, trusted } = before;
  if (trusted === true || trusted === content) return { action: "keep", after: before };

  if (expired === file.identity) {
    // A 304, to a request that found this file stale.
    if (doubted) return { action: "replace", after: { ...before, doubted: false } };
    return { action: "keep", after: { since, strikes: 0, trusted: content, refreshed: true } };
  }

  // A whole answer may be to any request, older or newer than the last. So unless it is stamped, only a 304
  // is believed where one can be had.
  const began = fetchBegan(file);
  const answersOurs = began === undefined ? strikes >= (validators === "" ? 1 : MOST_STRIKES) : began >= removedAt;
  if (answersOurs) return { action: "keep", after: { since, strikes: 0, trusted: content } };
  const struck = now - struckAt < BURST_MS ? { strikes, struckAt } : { strikes: strikes + 1, struckAt: now };
  return { action: "expire", after: { since, ...struck, expired: file.identity } };
}
