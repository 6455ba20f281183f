import { type FSWatcher, readdirSync, readFileSync, statSync, watch } from "node:fs";
import { basename } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { codeOf } from "../../../shared/errors.js";

const FOLDER = /^[\da-f]{1,2}$/;
const FILE = /^([\da-f]{32})(\.\d{10})?$/;
const TEMPORARY_NAME_LENGTH = 43;
const FEW_EVENTS = 256;
const NAP_MS = 1;
const NEVER_SET = new Int32Array(new SharedArrayBuffer(4));

export interface TreeListener {
  /** A cache file may have changed. `temporary` is the suffix of a fill in progress. */
  touched(id: string, temporary: string | undefined): void;
  /** Something may have landed. */
  stirred(): void;
  /** Events were lost. */
  lost(): void;
}

function queueLimit(): number {
  try {
    return Number(readFileSync("/proc/sys/fs/inotify/max_queued_events", "utf8"));
  } catch {
    throw new Error("the agent follows nginx's cache through inotify, which needs Linux");
  }
}

/** Watches a cache folder of any `levels`. A file's id is its path in the folder. */
export class TreeWatch {
  /** Folders that have to be watched and then read, each with its closing slash; the root is "". */
  readonly unread = new Set([""]);
  readonly #watched = new Map<string, { watcher: FSWatcher; inode: number }>();
  // Some room for events that are never handed on, such as those of a watch that has just been closed.
  readonly #fullQueue = queueLimit() * 0.9;
  #eventsThisTurn = 0;
  #barriers = 0;

  constructor(
    readonly root: string,
    readonly listener: TreeListener,
  ) {}

  /**
   * Resolves once every change made before the call has been seen. The kernel queues an event within the system call
   * that causes it, and libuv empties that queue in each poll; the second turn is sure to come after one.
   */
  async barrier(): Promise<void> {
    this.#barriers++;
    await nextTurn();
    await nextTurn();
    this.#barriers--;
    const root = this.#watched.get("");
    if (root && root.inode !== statSync(this.root, { throwIfNoEntry: false })?.ino) this.listener.lost();
  }

  /** Watches an unread folder, then reports what is in it; in this order, nothing can slip in between. */
  read(folder: string): void {
    const path = `${this.root}/${folder}`;
    const before = this.#watched.get(folder);
    try {
      const inode = statSync(path).ino;
      const watcher = watch(path.slice(0, -1), (type, name) => this.#event(folder, type, name ?? ""));
      this.#watched.set(folder, { watcher: watcher.on("error", () => this.listener.lost()), inode });
      before?.watcher.close();
      // A folder that was moved away took its files with it, without an event for each.
      if (before && before.inode !== inode) this.listener.lost();
      for (const name of readdirSync(path)) this.#note(folder, name);
    } catch (error) {
      if (codeOf(error) === "ENOSPC") {
        throw new Error(`${path} cannot be watched: raise the sysctl fs.inotify.max_user_watches`);
      }
      if (folder === "" || !["ENOENT", "ENOTDIR"].includes(codeOf(error) ?? "")) throw error;
      if (before) this.listener.lost();
    }
    this.unread.delete(folder);
  }

  close(): void {
    for (const { watcher } of this.#watched.values()) watcher.close();
    this.#watched.clear();
  }

  #event(folder: string, type: string, name: string): void {
    const isWriteOfFill = type === "change" && name.length === TEMPORARY_NAME_LENGTH;
    if (this.#eventsThisTurn++ === 0) setImmediate(() => this.#endTurn(isWriteOfFill));
    if (folder === "" && type === "rename" && name === basename(this.root)) this.unread.add("");
    this.#note(folder, name);
    if (!isWriteOfFill) this.listener.stirred();
  }

  #endTurn(isFilling: boolean): void {
    // Node.js drops the kernel's notice of an overflow, so a full queue is told by the number of events in one poll.
    if (this.#eventsThisTurn >= this.#fullQueue) this.listener.lost();
    // A fill raises an event with each write. The kernel merges those that are left in its queue.
    if (isFilling && this.#barriers === 0 && this.#eventsThisTurn < FEW_EVENTS) Atomics.wait(NEVER_SET, 0, 0, NAP_MS);
    this.#eventsThisTurn = 0;
  }

  #note(folder: string, name: string): void {
    const [, md5, temporary] = FILE.exec(name) ?? [];
    if (md5) this.listener.touched(folder + md5, temporary);
    else if (FOLDER.test(name)) this.unread.add(`${folder}${name}/`);
  }
}
