import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { inChunks } from "../../../shared/chunks.js";
import { bansOnHashes, bansOnKeys } from "./bans.js";
import { type Action, type Commands, isSendable } from "./commands.js";
import type { Connections } from "./connections.js";
import type { Objects } from "./objects.js";
import type { Removable } from "./table.js";

const DROP_MS = 250;
/** Rows are read and deleted in pieces, so that this thread and Varnish work at the same time. */
const ROWS_AT_ONCE = 128;

/** What removing rows needs of a running Varnish. */
export interface Attached {
  connections: Connections;
  objects: Objects;
  /** Has the table's changes passed on to the index, which can then work beside this thread. */
  onChange(): void;
  /** Resolves once the table has all that Varnish has logged so far. */
  barrier(): Promise<void>;
  /** Adds bans, and rejects if Varnish refuses one. */
  ban(expressions: readonly string[]): Promise<void>;
}

export interface RowsRemoved {
  /** The hashes under which no object from before is left as it was, with a space between each two. */
  hashes: string;
  /** Whether there may have been objects among them that the index had not counted. */
  hadUncounted: boolean;
  /** Whether variants have gone with them that were not asked for. */
  hadOthers: boolean;
}

/** The rows must be in the order of their hashes. */
function byHash(rows: Removable[]): Removable[][] {
  const groups: Removable[][] = [];
  for (const row of rows) {
    const last = groups.at(-1);
    if (last?.[0]?.hash === row.hash) last.push(row);
    else groups.push([row]);
  }
  return groups;
}

/**
 * Under the cit.vcl of release 0.1.0 a 304 can bring a purged body back until Varnish's expiry thread has dropped it.
 * This waits for that, and gives the rows of which the log has not shown it.
 */
async function undropped({ objects, barrier }: Attached, purged: Removable[]): Promise<Removable[]> {
  const deadline = performance.now() + DROP_MS;
  let left = purged;
  for (let pause = 0; left.length > 0 && performance.now() < deadline; pause++) {
    if (pause > 0) await sleep(pause);
    await barrier();
    left = left.filter((row) => objects.isAwaited(row));
  }
  return left;
}

function settlePurge(objects: Objects, rows: Removable[], reached: Removable[]): void {
  objects.purged(reached);
  if (reached.length === rows.length) return;
  const done = new Set(reached);
  objects.notPurged(rows.filter((row) => !done.has(row)));
}

/**
 * Purges or invalidates the objects with these ids, and all others under their hashes. One request takes a whole hash.
 * If the hash depends on more than the agent can repeat, such as a cookie, the objects are banned.
 */
export async function removeRows(varnish: Attached, action: Action, ids: number[]): Promise<RowsRemoved> {
  const { connections, objects } = varnish;
  const [reached, missed]: [Removable[], Removable[]] = [[], []];
  let hadUncounted = false;
  const removePiece = async (commands: Commands, rows: Removable[]) => {
    const [asked, groups, done]: [Removable[], Removable[][], Removable[]] = [[], [], []];
    const miss = (group: Removable[]) => {
      hadUncounted ||= group.some(({ state }) => state === "doubtful");
      missed.push(...group);
    };
    for (const group of byHash(rows)) {
      const row = group.find(({ state }) => state === "held") ?? group.find(({ state }) => state !== "banned");
      if (!row) continue;
      if (row.cut || !isSendable(row)) miss(group);
      else {
        asked.push(row);
        groups.push(group);
      }
    }
    if (action === "purge") objects.awaitPurge(rows);
    try {
      const answers = await commands.removeHashed(action, asked);
      for (const [at, { hash, met }] of answers.entries()) {
        const group = groups[at] ?? [];
        if (hash !== asked[at]?.hash) {
          miss(group);
          continue;
        }
        const certain = group.filter(({ state }) => state !== "replaced" && state !== "doubtful").length;
        hadUncounted ||= certain < group.length && met > certain;
        done.push(...group);
      }
    } finally {
      if (action === "invalidate") objects.record(action, done);
      else settlePurge(objects, rows, done);
      reached.push(...done);
      if (ids.length > ROWS_AT_ONCE) varnish.onChange();
    }
  };
  const [pieces, taken]: [Promise<void>[], Set<number>] = [[], new Set()];
  for (const some of inChunks(ids, ROWS_AT_ONCE)) {
    if (pieces.length > 0) await nextTurn();
    const rows = objects.table.removablesBeside(some.filter((id) => !taken.has(id)));
    for (const { id } of rows) taken.add(id);
    const piece = removePiece(connections.forPiece(pieces.length), rows);
    piece.catch(() => {});
    pieces.push(piece);
  }
  await Promise.allSettled(pieces);
  await Promise.all(pieces);

  const isOldPurge = action === "purge" && connections.vclVersion < 2;
  const held = isOldPurge ? reached.filter(({ state }) => state === "held") : [];
  const banned = [...missed, ...(await undropped(varnish, held))];
  if (banned.length > 0) {
    const hashes = new Set(banned.filter(({ stamped }) => stamped).map(({ hash }) => hash));
    const keys = new Set(banned.filter(({ stamped }) => !stamped).map(({ host, target }) => host + target));
    await varnish.ban([...bansOnHashes([...hashes]), ...bansOnKeys([...keys])]);
    objects.record("ban", banned);
    objects.table.commit();
  }
  const asked = new Set(ids);
  const hadOthers = [...reached, ...missed].some(({ id, state }) => state === "held" && !asked.has(id));
  return { hashes: reached.map(({ hash }) => hash).join(" "), hadUncounted, hadOthers };
}
