// Varnish's log has a line for every header of every fetch, so it is read on a thread of its own.

import { join } from "node:path";
import { messageOf } from "../../../shared/errors.js";
import type { TenantHosts } from "../../../shared/match/hosts.js";
import { serve } from "../../../shared/thread.js";
import { openDatabase } from "../../database.js";
import type { Copy } from "../driver.js";
import type { Reach, Removing } from "../reach.js";
import type { Change } from "../stored-entry.js";
import { Attachment } from "./attachment.js";
import { type Action, isSendable, type Name } from "./commands.js";
import { readAsked, readRow } from "./copies.js";
import { findListeners } from "./listeners.js";
import { entryOf } from "./names.js";
import { Objects } from "./objects.js";
import { checkParameters } from "./parameters.js";
import { areasOfReach, type NamedRequest, type Resolution, resolve, resolveAsWritten } from "./resolution.js";
import { mayMissNames } from "./rewrites.js";
import { type RowsRemoved, removeRows } from "./row-removal.js";
import type { VarnishSettings } from "./settings.js";
import { dropError, type StoredError } from "./stored-errors.js";
import { type Row, TABLE_FORMAT, Table } from "./table.js";
import type { SavedTraffic } from "./traffic.js";
import { warningsOf, warningsOfTenants } from "./warnings.js";

const PAGE_ROWS = 2000;
const REVIEW_MS = 60_000;

let settings: VarnishSettings;
let objects: Objects;
let varnish: Attachment | undefined;
let tenants: TenantHosts[] = [];
/** False once the log is known to lack records, until the agent has attached again. */
let isRingSound = true;
let reviewed = { at: 0, vclVersion: 0, samples: 0, warnings: [] as string[] };
let isClosed = false;
let wake = () => {};
/** The listing under way: either the ids that it has still to give, or the row after which it goes on. */
let listing: { ids: number[] } | { afterId: number } = { afterId: 0 };

interface Checkpoint {
  token: string;
  traffic: SavedTraffic;
}

function listed(row: Row): Change {
  varnish?.traffic.note(row);
  return entryOf(row, objects.table.namesOf(row.hash)) ?? String(row.id);
}

function attached(): Attachment {
  if (!varnish) throw new Error("Varnish's log has not been read yet");
  return varnish;
}

export interface State {
  fault?: string;
  warnings: string[];
  hasGap: boolean;
  vclVersion?: number;
  protos: string[];
}

/** The changes since the last call, the `State` as JSON, and why the log is not being followed if it is not. */
export type Taken = [changes: Change[], state: string, broken?: string];

export type Resolved = Resolution & { mayMissNames: boolean };

function take(): Taken {
  const broken = varnish ? varnish.follower.broken : "it has not been read yet";
  const state: State = {
    fault: varnish?.fault,
    warnings: [...(varnish ? warningsOf(varnish) : []), ...reviewed.warnings],
    hasGap: broken !== undefined || objects.table.gap !== undefined,
    vclVersion: varnish?.connections.vclVersion,
    protos: [...(varnish?.traffic.protos ?? [])],
  };
  return [objects.takeChanges(), JSON.stringify(state), broken];
}

/** Takes removals, and gives what each is `Resolved` to. Both are JSON. */
async function resolveAll(json: string): Promise<string> {
  const current = attached();
  const { table } = objects;
  const resolveOne = async (removal: Removing): Promise<Resolved> => {
    const { reach, requests, known } =
      current.connections.vclVersion < 2 ? resolveAsWritten(removal) : await resolve(current.hashing, table, removal);
    return { reach, requests, known, mayMissNames: mayMissNames(current.rewrites, removal, table.gap?.from === 0) };
  };
  await current.vclsReviewed();
  return JSON.stringify(await Promise.all((JSON.parse(json) as Removing[]).map(resolveOne)));
}

/** Throws if a parameter hides records, and gives a warning if the parameters cannot be read. */
async function requireParameters(): Promise<string[]> {
  const { faults, warning } = await checkParameters(settings.instance);
  if (faults.length === 0) return warning ? [warning] : [];
  isRingSound = false;
  varnish?.follower.stop(faults.join("; "));
  throw new Error(faults.join("; "));
}

async function review({ connections, hashing, traffic }: Attachment, ofParameters: string[]): Promise<void> {
  const [{ vclVersion }, samples] = [connections, traffic.paths.length];
  const ofTenants = vclVersion < 2 ? [] : await warningsOfTenants(hashing, tenants);
  reviewed = { at: performance.now(), vclVersion, samples, warnings: [...ofParameters, ...ofTenants] };
}

const methods = {
  open(given: VarnishSettings) {
    settings = given;
    const db = openDatabase(join(settings.dataDir, "varnish.db"), TABLE_FORMAT);
    const table = new Table(db, (error) => varnish?.follower.stop(messageOf(error)));
    objects = new Objects(table, settings.longestFetchMs);
  },
  close() {
    isClosed = true;
    varnish?.close("the agent is stopping");
    objects?.table.close();
  },
  configure(given: TenantHosts[]) {
    tenants = given;
    varnish?.hashing.configure(given);
    reviewed.vclVersion = 0;
  },

  /** Begins to follow the log, and brings the table up to date. */
  async attach() {
    varnish?.close("it is being read again");
    const [checked, found] = await Promise.allSettled([requireParameters(), findListeners(settings)]);
    if (found.status === "rejected" || checked.status === "rejected")
      throw new Error([found, checked].flatMap((one) => ("reason" in one ? messageOf(one.reason) : [])).join("; "));
    if (isClosed) throw new Error("the agent is stopping");
    const next = new Attachment(objects, settings, found.value, () => {
      if (objects.hasChanges || varnish?.follower.broken) wake();
    });
    varnish = next;
    next.hashing.configure(tenants);
    try {
      await next.reviewVcls();
      await next.follower.catchUp(isRingSound);
      isRingSound = true;
      if (!settings.isInspecting) await next.gap.closeIfEmpty();
      await review(next, checked.value);
    } catch (error) {
      next.close(messageOf(error));
      throw error;
    }
    // The pages that follow have all of these.
    objects.takeChanges();
    return found.value;
  },
  /** Begins to list the rows that have changed since a checkpoint if it can, and otherwise all. */
  beginListing(checkpoint?: string): { isWhole: boolean; total: number } {
    const saved: Checkpoint | undefined = checkpoint && JSON.parse(checkpoint);
    const ids = saved && objects.table.changedRows.idsSince(saved.token);
    if (saved && ids) attached().traffic.restore(saved.traffic);
    listing = ids ? { ids } : { afterId: 0 };
    return { isWhole: !ids, total: ids?.length ?? objects.table.count(["held", "replaced", "doubtful"]) };
  },
  /** Gives the next changes of the listing. */
  page(): { changes: Change[]; isLast: boolean } {
    if ("ids" in listing) {
      const ids = listing.ids.splice(-PAGE_ROWS);
      const changes = [...ids.map(String), ...objects.table.besideIds(ids).map(listed)];
      return { changes, isLast: listing.ids.length === 0 };
    }
    const rows = objects.table.after(listing.afterId, PAGE_ROWS);
    listing.afterId = rows.at(-1)?.id ?? listing.afterId;
    // The rows that are stored from now on are reported as changes.
    return { changes: rows.map(listed), isLast: rows.length < PAGE_ROWS };
  },
  /** Gives a checkpoint, together with the last changes before it. */
  checkpoint() {
    const { table } = objects;
    const saved: Checkpoint = {
      token: table.write(() => table.changedRows.addToken()),
      traffic: attached().traffic.toSave(),
    };
    table.commit();
    return { taken: take(), checkpoint: JSON.stringify(saved) };
  },

  /** Resolves as soon as there are changes. */
  async next() {
    if (!objects.hasChanges && !varnish?.follower.broken) {
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
    }
    return take();
  },
  /** Given removals, it goes on to resolve them if it can. */
  async flush(removals?: string): Promise<[Taken, resolved?: string]> {
    await varnish?.barrier().catch((error) => {
      if (!varnish?.follower.broken) throw error;
    });
    const isSound = varnish && !varnish.follower.broken && !varnish.fault;
    const resolved = removals && isSound ? await resolveAll(removals) : undefined;
    return [take(), resolved];
  },
  /** Does what has to be done from time to time. The mark that it leaves is where reading goes on after a restart. */
  async maintain() {
    const current = attached();
    await current.barrier();
    const surplus = objects.sweep().map(({ id }) => id);
    if (surplus.length > 0) await removeRows(current, "purge", surplus);
    const isSame =
      reviewed.vclVersion === current.connections.vclVersion && reviewed.samples === current.traffic.paths.length;
    if (!isSame || performance.now() - reviewed.at > REVIEW_MS) await review(current, await requireParameters());
    if (!current.fault) await current.gap.closeIfEmpty();
    return take();
  },

  resolve: resolveAll,
  async remove(action: Action, ids: string[]): Promise<[RowsRemoved, Taken]> {
    return [await removeRows(attached(), action, ids.map(Number)), take()];
  },
  /** Sends the requests for named URLs, and covers the gap. Gives whether there is one. */
  async removeUnlisted(action: Action, requests: NamedRequest[], reaches: Reach[]): Promise<boolean> {
    const { connections, gap } = attached();
    await Promise.all(
      requests.map(({ entrance, ...name }) =>
        entrance
          ? connections.at(entrance).removeAsked(action, name, entrance.proto)
          : connections.main.removeHashed(action, [name]),
      ),
    );
    const tagged = reaches.flatMap(({ tags }) => tags ?? []);
    if (tagged.length > 0) await attached().vclsReviewed();
    const lacksTags = tagged.length > 0 && (await gap.coverTags(tagged));
    const foldsHosts = attached().rewrites.some(({ part }) => part === "host");
    return (await gap.cover(() => reaches.flatMap(areasOfReach), foldsHosts)) || lacksTags;
  },
  dropError: (error: StoredError) => dropError(attached(), error),
  async readRow(id: string, largest: number): Promise<Copy[]> {
    const { connections } = attached();
    const row = objects.table.besideIds([Number(id)]).find((one) => String(one.id) === id);
    if (!row || row.state === "hit-for-pass") return [];
    return connections.vclVersion < 2 ? [{ kind: "unreadable" }] : readRow(connections.main, row, largest);
  },
  /** Reads what clients would get for a name, if the table may lack that. */
  async readUnlisted(name: Name, largest: number): Promise<Copy[]> {
    const { connections, hashing } = attached();
    if (!objects.table.gap) return [];
    if (connections.vclVersion < 2 || !isSendable(name)) return [{ kind: "unreadable" }];
    const { entrances } = await hashing.of(name.host);
    return (await Promise.all(entrances.map((one) => readAsked(connections.at(one), name, one, largest)))).flat();
  },
  /** Gives what the VCL does with the requests for a host, for `cit check`. */
  async describeHost(host: string) {
    const { hashing } = attached();
    return { ...(await hashing.of(host)), aliases: await hashing.aliasesOf(host) };
  },
};

export type VarnishMethods = typeof methods;

serve(methods);
