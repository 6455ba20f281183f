import type Database from "better-sqlite3";
import { fromWireBytes } from "../../../shared/match/url.js";
import type { Change } from "../../index/entries.js";
import type { CacheEntry } from "../cache.js";
import { type Fill, hashOf, type LogEvent } from "./log.js";

export const OBJECTS_FORMAT = [
  `CREATE TABLE objects (
     vxid INTEGER PRIMARY KEY,
     host TEXT NOT NULL,
     target TEXT NOT NULL,
     variant TEXT NOT NULL UNIQUE,
     size INTEGER NOT NULL,
     began REAL NOT NULL
   );
   CREATE TABLE place (mark TEXT, gap_until REAL);
   INSERT INTO place VALUES (NULL, NULL);`,
];

export interface Place {
  /** The last of our marks in the log that has been read. */
  mark: string | null;
  /** Objects that were stored before this time may be missing from the table; null if none are. */
  gapUntil: number | null;
}

function entryOf({ vxid, host, target, size, began }: Fill): CacheEntry {
  return { id: String(vxid), url: `http://${fromWireBytes(host + target)}`, size, fetchBegan: began };
}

const COMMIT_MS = 500;

/**
 * What Varnish holds, as far as its log has told. Varnish cannot be asked, so this outlasts a restart of the agent.
 * Changes are committed together with the marks among them, a moment later; those that a crash loses are read from the
 * log again.
 */
export class Objects {
  readonly #sql;
  #committing: NodeJS.Timeout | undefined;

  constructor(
    readonly db: Database.Database,
    /** Changes that were given out could not be stored, and have been undone. */
    readonly onLost: (error: unknown) => void = () => {},
  ) {
    this.#sql = {
      insert: db.prepare<[Fill]>(
        "INSERT OR REPLACE INTO objects VALUES (@vxid, @host, @target, @variant, @size, @began)",
      ),
      displace: db.prepare<[string], number>("DELETE FROM objects WHERE variant = ? RETURNING vxid").pluck(),
      remove: db.prepare<[number]>("DELETE FROM objects WHERE vxid = ?"),
      get: db.prepare<[number], Fill>("SELECT * FROM objects WHERE vxid = ?"),
      has: db.prepare<[number]>("SELECT 1 FROM objects WHERE vxid = ?").pluck(),
      page: db.prepare<[number], Fill>("SELECT * FROM objects WHERE vxid > ? ORDER BY vxid LIMIT 2000"),
      place: db.prepare<[], Place>("SELECT mark, gap_until AS gapUntil FROM place"),
      mark: db.prepare<[string]>("UPDATE place SET mark = ?"),
      gap: db.prepare<[number | null]>("UPDATE place SET gap_until = ?"),
    };
  }

  place(): Place {
    return this.#sql.place.get() ?? { mark: null, gapUntil: null };
  }

  get(id: string): Fill | undefined {
    return this.#sql.get.get(Number(id));
  }

  has(vxid: number): boolean {
    return this.#sql.has.get(vxid) !== undefined;
  }

  page(afterId: string): CacheEntry[] {
    return this.#sql.page.all(Number(afterId)).map(entryOf);
  }

  /** With `afresh`, what was known before is dropped: objects may have left unseen, and a count must not be too high. */
  apply(events: readonly LogEvent[], afresh?: Pick<Place, "gapUntil">): Change[] {
    return this.#orUndo(() => {
      if (!this.db.inTransaction) this.db.exec("BEGIN");
      this.#committing ??= setTimeout(() => this.#commitIfItCan(), COMMIT_MS);
      if (afresh) this.db.exec("DELETE FROM objects");
      if (afresh) this.#sql.gap.run(afresh.gapUntil);
      return events.flatMap((event) => this.#applyOne(event));
    });
  }

  /** For changes that the log would not show again. */
  commit(): void {
    clearTimeout(this.#committing);
    this.#committing = undefined;
    if (this.db.inTransaction) this.#orUndo(() => this.db.exec("COMMIT"));
  }

  close(): void {
    this.#commitIfItCan();
    this.db.close();
  }

  #commitIfItCan(): void {
    try {
      this.commit();
    } catch {
      // `onLost` has been told.
    }
  }

  #orUndo<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      if (this.db.inTransaction) this.db.exec("ROLLBACK");
      this.onLost(error);
      throw error;
    }
  }

  #applyOne(event: LogEvent): Change[] {
    switch (event.kind) {
      case "fill": {
        // Nothing in the log names the object that a fill replaces.
        // One that had no Vary stood for every variant.
        const variants = new Set([event.fill.variant, JSON.stringify([hashOf(event.fill.variant)])]);
        const replaced = [...variants].flatMap((variant) => this.#sql.displace.all(variant)).map(String);
        this.#sql.insert.run(event.fill);
        return [...replaced, entryOf(event.fill)];
      }
      case "displaced":
        return this.#sql.displace.all(event.variant).map(String);
      case "removed":
        return this.#sql.remove.run(event.vxid).changes > 0 ? [String(event.vxid)] : [];
      case "mark":
        this.#sql.mark.run(event.text);
        return [];
      case "unknown":
        this.#sql.gap.run(Date.now());
        return [];
      default:
        return [];
    }
  }
}
