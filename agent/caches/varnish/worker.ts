// Varnish's log has a line for every header of every fetch, so it is read on a thread of its own.
import { join } from "node:path";
import { messageOf } from "../../../shared/errors.js";
import { serve } from "../../../shared/thread.js";
import { openDatabase } from "../../database.js";
import type { Change } from "../../index/entries.js";
import type { Area } from "../cache.js";
import { bansFor, bansOnKeys } from "./bans.js";
import { AT_ONCE, Commands } from "./commands.js";
import { LogFollower } from "./follower.js";
import { hashOf } from "./log.js";
import { OBJECTS_FORMAT, Objects } from "./objects.js";

const UNMARKED =
  "Varnish stores objects without passing through cit.vcl. Include it before your own vcl_backend_response, and restart Varnish and the agent.";

interface Key {
  host: string;
  target: string;
  vxids: number[];
  variants: string[];
}

let objects: Objects;
let commands: Commands;
let follower: LogFollower | undefined;
let changes: Change[] = [];
let wake = () => {};

function note(more: Change[]): void {
  for (const change of more) changes.push(change);
  if (more.length > 0 || follower?.broken) wake();
}

function take() {
  const taken = {
    changes,
    broken: follower ? follower.broken : "it has not been read yet",
    fault: follower?.unmarked ? UNMARKED : undefined,
    hasGap: !follower || Boolean(follower.broken) || objects.place().gapUntil !== null,
  };
  changes = [];
  return taken;
}

async function ban(bans: string[]): Promise<void> {
  for (const expression of bans) await commands.send("BAN", "/", { "cit-ban": expression });
}

/** undici refuses to send some bytes that Varnish accepts. */
const isSendable = (host: string, target: string) => /^[!-~]+$/.test(host) && /^\/[!-\u00ff]*$/.test(target);

const methods = {
  open(dataDir: string, url: string) {
    objects = new Objects(openDatabase(join(dataDir, "varnish.db"), OBJECTS_FORMAT), (error) =>
      follower?.stop(messageOf(error)),
    );
    commands = new Commands(url);
  },
  close() {
    follower?.stop("the agent is stopping");
    commands?.close();
    objects?.close();
  },

  /** Gives whether objects may be missing from the table. */
  async attach(instance: string | undefined): Promise<boolean> {
    follower?.stop("it is being read again");
    const next = new LogFollower(instance, commands, objects, note);
    follower = next;
    changes = [];
    await next.catchUp().catch((error) => {
      next.stop(error.message);
      throw error;
    });
    return objects.place().gapUntil !== null;
  },
  page: (afterId: string) => objects.page(afterId),

  /** The changes so far, as soon as there are any. */
  async next() {
    if (changes.length === 0 && !follower?.broken) {
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
    }
    return take();
  },
  async flush() {
    await follower?.barrier().catch((error) => {
      if (!follower?.broken) throw error;
    });
    return take();
  },

  /** One request takes all the variants of a key. Objects that are under another hash than its own are banned. */
  async remove(method: "PURGE" | "INVALIDATE", ids: string[]) {
    const keys = new Map<string, Key>();
    for (const { host, target, vxid, variant } of ids.flatMap((id) => objects.get(id) ?? [])) {
      const key = keys.get(host + target) ?? { host, target, vxids: [], variants: [] };
      keys.set(host + target, key);
      key.vxids.push(vxid);
      key.variants.push(variant);
    }
    const [reached, missed]: [Key[], Key[]] = [[], []];
    const removeOne = async (key: Key) => {
      const { host, target, variants } = key;
      const answer = isSendable(host, target) ? await commands.send(method, target, { host }) : undefined;
      const metAll = answer && answer.met >= variants.length && variants.every((one) => hashOf(one) === answer.hash);
      (metAll ? reached : missed).push(key);
    };
    const rest = keys.values();
    const sender = async () => {
      for (const key of rest) await removeOne(key);
    };
    await Promise.all(Array.from({ length: Math.min(AT_ONCE, keys.size) }, sender));
    if (method === "PURGE") for (const key of (await follower?.undropped(reached)) ?? reached) missed.push(key);
    await ban(bansOnKeys(missed.map(({ host, target }) => host + target)));
    const gone = missed.flatMap(({ vxids }) => vxids);
    if (gone.length > 0) {
      objects.apply(gone.map((vxid) => ({ kind: "removed", vxid })));
      objects.commit();
    }
    note(gone.map(String));
    return take();
  },

  /** What was stored after the gap is in the table, and is spared by its age. */
  async removeUnlisted(areas: readonly Area[]): Promise<boolean> {
    const { gapUntil } = objects.place();
    if (gapUntil !== null) await ban(bansFor(areas, (Date.now() - gapUntil) / 1000 - 1));
    return gapUntil !== null;
  },
};

export type VarnishMethods = typeof methods;
export type Taken = ReturnType<typeof take>;

serve(methods);
