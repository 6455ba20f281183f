// The watch has a thread of its own, because the kernel drops events whenever an event loop is slow to take them.
import { workerData } from "node:worker_threads";
import { serve } from "../../../shared/thread.js";
import { CacheFolder } from "./folder.js";

const folder = new CacheFolder(workerData as string);

const methods = {
  restart: () => folder.restart(),
  changes: () => folder.changes(),
  unlink(ids: string[]) {
    for (const id of ids) folder.unlink(id);
  },
  expire(ids: string[]) {
    for (const id of ids) folder.expire(id);
  },
  validUntil: (ids: string[]) => ids.map((id) => folder.validUntil(id)),
};

export type FolderMethods = typeof methods;

serve(methods);
