import {
  chownSync,
  closeSync,
  constants,
  copyFileSync,
  fstatSync,
  openSync,
  readSync,
  renameSync,
  rmSync,
  type Stats,
  statSync,
  writeSync,
} from "node:fs";
import { codeOf } from "../../../shared/errors.js";

// ngx_http_file_cache_header_t, as a 64-bit little-endian nginx lays it out.
const VERSION = 5;
const VALID_SEC = 8;
const DATE = 40;
const HEADER_START = 54;
const BODY_START = 56;
const VARY_LENGTH = 186;
const KEY_MARK = 336;
const KEY = "\nKEY: ";

export interface CacheFile {
  /** The value of `proxy_cache_key`, a byte to a character. */
  key: string;
  /** The origin's status line and headers. */
  head: string;
  varies: boolean;
  /** In seconds since the epoch: until when it is fresh, and when the origin last answered for it. */
  validUntil: number;
  validatedAt: number;
  /** Whether we have made it stale. */
  isExpired: boolean;
  bodyBytes: number;
  /** Stays the same through a 304, and differs for a file that replaces it. */
  identity: string;
  /** In milliseconds since the epoch. */
  bornAt: number;
  changedAt: number;
}

export function headerOf({ head }: CacheFile, name: string): string {
  const at = head.toLowerCase().indexOf(`\n${name}:`);
  return at < 0
    ? ""
    : (head
        .slice(at + name.length + 2)
        .split("\n", 1)[0]
        ?.trim() ?? "");
}

/**
 * Reads the start of a file. Gives undefined for one that nginx would not serve either: cut short,
 * or no cache file at all. Throws for a cache file of another layout, since nginx may well be serving that.
 */
export function parseCacheFile(start: Buffer, stats: Stats): CacheFile | undefined {
  if (start.length < KEY_MARK + KEY.length) return undefined;
  const version = start.readUInt32LE(0);
  if (version !== VERSION || start.toString("latin1", KEY_MARK, KEY_MARK + KEY.length) !== KEY) {
    if (!start.subarray(0, 1024).includes(KEY)) return undefined;
    throw new Error(
      `its header has version ${version}; the agent reads version ${VERSION}, as a 64-bit nginx writes it`,
    );
  }
  const headerStart = start.readUInt16LE(HEADER_START);
  const bodyStart = start.readUInt16LE(BODY_START);
  if (headerStart <= KEY_MARK + KEY.length || bodyStart < headerStart || bodyStart > start.length) return undefined;
  return {
    key: start.toString("latin1", KEY_MARK + KEY.length, headerStart - 1),
    head: start.toString("latin1", headerStart, bodyStart),
    varies: start[VARY_LENGTH] !== 0,
    validUntil: Number(start.readBigInt64LE(VALID_SEC)),
    validatedAt: Number(start.readBigInt64LE(DATE)),
    isExpired: start.readBigInt64LE(VALID_SEC) === 1n,
    bodyBytes: stats.size - bodyStart,
    // Inode numbers are used again at once.
    identity: `${stats.ino} ${stats.birthtimeMs}`,
    bornAt: stats.birthtimeMs,
    changedAt: stats.mtimeMs,
  };
}

function withFile<T>(path: string, flags: string, use: (fd: number) => T): T | undefined {
  let fd: number;
  try {
    fd = openSync(path, flags);
  } catch (error) {
    if (codeOf(error) === "ENOENT") return undefined;
    throw error;
  }
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}

const FIRST_READ = 2048;
const scratch = Buffer.alloc(0x10000);

export function readCacheFile(path: string): CacheFile | undefined {
  return withFile(path, "r", (fd) => {
    let length = readSync(fd, scratch, 0, FIRST_READ, 0);
    const bodyStart = scratch.readUInt16LE(BODY_START);
    if (length === FIRST_READ && bodyStart > length) length = readSync(fd, scratch, 0, bodyStart, 0);
    return parseCacheFile(scratch.subarray(0, length), fstatSync(fd));
  });
}

/** `valid_sec` 1, and `updating_sec` and `error_sec` 0, which would otherwise allow the old copy to be served stale. */
const EXPIRED = Buffer.alloc(24);
EXPIRED.writeUInt8(1);

/** Makes nginx revalidate the file before it uses it again. */
export function expireCacheFile(path: string): void {
  withFile(path, "r+", (fd) => writeSync(fd, EXPIRED, 0, EXPIRED.length, VALID_SEC));
}

const LARGEST_COPY = 32 * 2 ** 20;

/**
 * Puts a stale copy in the file's place. nginx applies a 304 only to the very file that it was asked for, so those that
 * are still on their way come to nothing. A file that is too large to copy at once, or cannot be copied, is removed.
 */
export function replaceWithStaleCopy(path: string): void {
  const copy = `${path}.copy`;
  expireCacheFile(path);
  try {
    const { size, uid, gid } = statSync(path);
    if (size > LARGEST_COPY) throw new Error("it is too large");
    copyFileSync(path, copy, constants.COPYFILE_FICLONE);
    chownSync(copy, uid, gid);
    expireCacheFile(copy);
    renameSync(copy, path);
  } catch {
    for (const one of [copy, path]) rmSync(one, { force: true });
  }
}
