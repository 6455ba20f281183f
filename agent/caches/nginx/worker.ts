// The watch has a thread of its own, because the kernel drops events whenever an event loop is slow to take them.
import { join } from "node:path";
import { serve } from "../../../shared/thread.js";
import { openDatabase } from "../../database.js";
import { RECENT_FORMAT, RecentRemovals, type Removing } from "../../index/recent.js";
import { readCacheFile } from "./cache-file.js";
import { CacheFolder } from "./folder.js";

let folder: CacheFolder;

/** One transaction for the notes on all the files. Those made before a failure are kept. */
function forEach(ids: string[], change: (id: string) => void): void {
  const { db } = folder.recent;
  db.exec("BEGIN");
  try {
    for (const id of ids) change(id);
  } finally {
    if (db.inTransaction) db.exec("COMMIT");
  }
}

const methods = {
  open(root: string, dataDir: string, keepMs: number) {
    const db = openDatabase(join(dataDir, "recent.db"), RECENT_FORMAT);
    folder = new CacheFolder(root, new RecentRemovals(db, { keepMs, ignoresPort: true }));
  },
  close: () => void folder?.recent.db.close(),
  /** Gives whether the folder has to be read again. */
  setHosts(hosts: string[]) {
    folder.keys.setHosts(hosts);
    return folder.keys.dependsOnHosts;
  },
  restart: () => folder.restart(),
  changes: () => folder.changes(),
  guard: (removal: Removing) => folder.recent.add(removal),
  unlink: (ids: string[]) => folder.unlink(ids),
  expire: (ids: string[]) => forEach(ids, (id) => folder.expire(id)),
  /** The finished files; undefined where there is none. */
  describe: (ids: string[]) =>
    ids.map((id) => {
      const file = readCacheFile(`${folder.root}/${id}`);
      return file && { key: file.key, validUntil: file.validUntil, isExpired: file.isExpired };
    }),
};

export type FolderMethods = typeof methods;

serve(methods);
