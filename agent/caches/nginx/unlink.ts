import { close, openSync, readFileSync, unlinkSync } from "node:fs";
import { codeOf } from "../../../shared/errors.js";

const MOST_HELD = 8192;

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

function hold(path: string): number | undefined {
  try {
    return spare >= 1 ? openSync(path, "r") : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Takes a file's name away, if it has one. Most of an unlink's time goes to freeing the blocks, which the kernel does
 * at the last close. So the file is held open, and closed on another thread.
 */
export function unlinkQuickly(path: string): void {
  const held = hold(path);
  try {
    unlinkSync(path);
  } catch (error) {
    if (codeOf(error) !== "ENOENT") throw error;
  } finally {
    if (held !== undefined) {
      spare--;
      close(held, () => spare++);
    }
  }
}
