import { randomUUID } from "node:crypto";
import { SharedPass } from "../../shared/shared-pass.js";
import { StoreUnavailable } from "./connection.js";
import type { Event } from "./events.js";
import { run } from "./plain.js";
import { CHANNEL } from "./postgres.js";
import type { Db, Schema } from "./schema.js";

type Change = Schema["changes"];
export type Place = Pick<Change, "number" | "token">;

const PAGE = 200;
const LONGEST_MESSAGE = 4096;
const LAST = "SELECT number, token FROM changes ORDER BY number DESC LIMIT 1";
const FROM = `SELECT number, token, CASE WHEN number > ? THEN events ELSE '[]' END AS events
  FROM changes WHERE number >= ? ORDER BY number LIMIT ${PAGE}`;
const APPEND = `WITH added AS (INSERT INTO changes VALUES (?, ?, ?)) SELECT pg_notify('${CHANNEL}', '')`;

function brief(event: Event): Event {
  return event[0] === "job" && (event[2]?.length ?? 0) > LONGEST_MESSAGE ? ["job", event[1], undefined] : event;
}

/**
 * The events of all coordinators, a row for each transaction. Transactions take turns, so the rows are committed in the
 * order of their numbers, and a reader can skip none.
 */
export class Feed {
  /** The last change that has been handed on. */
  place: Place | undefined;
  /** While a transaction of ours has its turn, nothing is new but what it writes, and it hands that on itself. */
  #hasTurn = false;
  readonly #reading = new SharedPass(() => this.#read(this.db));
  #missedNotice = false;

  constructor(
    readonly db: Db,
    readonly hear: (event: Event) => void,
    /** The changes since our place are no longer there. */
    readonly onGap: () => void,
  ) {}

  /** Hands on all that was committed before the call. */
  catchUp(): Promise<void> {
    return this.#reading.run();
  }

  /** First in each transaction, so that it decides by what the other coordinators have done. */
  async beginTurn(tx: Db): Promise<void> {
    this.place ??= (await run<Place>(tx, LAST, []))[0];
    await this.#read(tx);
    this.#hasTurn = true;
  }

  /** Gives our place once the transaction has been committed. */
  async append(tx: Db, events: Event[]): Promise<Place | undefined> {
    if (events.length === 0 || !this.place) return this.place;
    const place = { number: this.place.number + 1, token: randomUUID() };
    await run(tx, APPEND, [place.number, place.token, JSON.stringify(events.map(brief))]);
    return place;
  }

  /** Without a place, the transaction has failed; if it was committed after all, it is read like any other's. */
  endTurn(place: Place | undefined): void {
    this.place = place ?? this.place;
    this.#hasTurn = false;
    if (this.#missedNotice) this.catchUp().catch(() => {});
    this.#missedNotice = false;
  }

  async #read(db: Db): Promise<void> {
    for (let from = this.place; from; from = this.place) {
      const rows = await run<Change>(db, FROM, [from.number, from.number]);
      if (rows[0]?.token !== from.token) {
        // We have read on meanwhile, so it may have been pruned.
        if (this.place !== from) continue;
        this.onGap();
        throw new StoreUnavailable("this coordinator has lost its place in the store");
      }
      if (this.#hasTurn) {
        this.#missedNotice ||= (rows.at(-1)?.number ?? 0) > (this.place?.number ?? 0) + 1;
        return;
      }
      for (const row of rows) this.#handOn(row);
      if (rows.length < PAGE) return;
    }
  }

  #handOn({ number, token, events }: Change): void {
    if (number <= (this.place?.number ?? 0)) return;
    this.place = { number, token };
    // JSON has no undefined.
    for (const event of JSON.parse(events) as unknown[][]) this.hear(event.map((part) => part ?? undefined) as Event);
  }
}
