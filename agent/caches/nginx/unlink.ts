import { close, openSync, readFileSync, unlinkSync } from "node:fs";
import { codeOf } from "../../../shared/errors.js";

const MOST_HELD = 8192;
const HOLD_MS = 250;

/** A quarter of the files that the process may have open. */
function spareDescriptors(): number {
  try {
    const limit = /^Max open files +(\d+)/m.exec(readFileSync("/proc/self/limits", "utf8"))?.[1];
    return Math.min(Number(limit ?? 0) / 4, MOST_HELD);
  } catch {
    return 0;
  }
}

let spare = spareDescriptors();
const held: number[] = [];

function letGo(): void {
  for (const fd of held.splice(0)) close(fd, () => spare++);
}

function hold(path: string): void {
  if (spare < 1) return;
  try {
    held.push(openSync(path, "r"));
    spare--;
  } catch {
    // The unlink tells whether that matters.
  }
}

function unlinkIfThere(path: string): void {
  try {
    unlinkSync(path);
  } catch (error) {
    if (codeOf(error) !== "ENOENT") throw error;
  }
}

/**
 * Takes the files' names away, where they have them. Most of an unlink's time goes to freeing the blocks, which the
 * kernel does at the last close. So the files are held open, and closed on other threads a moment later, or once
 * there are too many.
 */
export function unlinkQuickly(paths: readonly string[]): void {
  const wasEmpty = held.length === 0;
  try {
    for (const path of paths) {
      hold(path);
      unlinkIfThere(path);
    }
  } finally {
    if (spare < 1) letGo();
    else if (wasEmpty) setTimeout(letGo, HOLD_MS);
  }
}
