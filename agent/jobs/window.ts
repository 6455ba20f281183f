import { setTimeout as sleep } from "node:timers/promises";
import { hasClosed, hasOpened, type Window } from "../../shared/policy/time.js";

/** The wall clock may be set while we wait, so it is looked at again this often. */
const LONGEST_NAP_MS = 60_000;

async function until(time: number, signal: AbortSignal): Promise<void> {
  while (!signal.aborted && Date.now() < time) {
    await sleep(Math.min(time - Date.now(), LONGEST_NAP_MS), undefined, { signal }).catch(() => {});
  }
}

/** Runs work once its window has started, and calls `onEnd` if that ends first. */
export async function within<T>(
  window: Window,
  signal: AbortSignal,
  { onWait, onEnd }: { onWait(): void; onEnd(): void },
  work: () => Promise<T>,
): Promise<T> {
  if (!hasOpened(window, Date.now()) && !signal.aborted) onWait();
  await until(window.start ?? 0, signal);
  if (hasClosed(window, Date.now())) onEnd();
  const done = new AbortController();
  if (window.end !== undefined) void until(window.end, done.signal).then(() => done.signal.aborted || onEnd());
  return work().finally(() => done.abort());
}
