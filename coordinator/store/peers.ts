import { messageOf } from "../../shared/errors.js";
import type { Sharing } from "./connection.js";
import type { Feed } from "./feed.js";
import { run } from "./plain.js";
import type { Tables } from "./tables.js";

const BEAT_MS = 500;
/** Patience is counted in beats of our own, and not in time, so no clocks are compared and our own stall blames nobody. */
const BEATS = {
  /** Without an answer from the database. It is the shortest, so that we let go of our nodes before others do. */
  cutOff: 5,
  /** For a coordinator that has no connection to the database. */
  absent: 6,
  /** For one that has, and may only be busy. */
  silent: 12,
  pruning: 20,
};

const BEAT = `WITH own AS (UPDATE coordinators SET beats = beats + 1, read_to = ? WHERE id = ?)
  SELECT id, beats, EXISTS (SELECT 1 FROM pg_stat_activity WHERE application_name = 'cit ' || id) AS connected
  FROM coordinators`;
const DISCONNECT = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'cit ' || ?";
const PRUNE = "DELETE FROM changes WHERE number < (SELECT min(read_to) FROM coordinators)";

interface Pulse {
  id: string;
  beats: number;
  connected: boolean;
}

export interface PeerSurroundings {
  id: string;
  sharing: Sharing;
  feed: Feed;
  write(work: (tx: Tables) => Promise<void>): Promise<void>;
  onCutOff(cause: string): void;
  tell(message: string, cause?: string): void;
}

async function announceAll(tx: Tables): Promise<void> {
  const rows = await tx.db.selectFrom("coordinators").select("id").orderBy("number").execute();
  tx.announce(
    "coordinators",
    rows.map(({ id }) => id),
  );
}

/** With `beats`, only if it has not beaten since. */
async function remove(tx: Tables, id: string, beats?: number): Promise<void> {
  const row = tx.db.deleteFrom("coordinators").where("id", "=", id);
  const { numDeletedRows } = await (beats === undefined
    ? row
    : row.where("beats", "=", beats)
  ).executeTakeFirstOrThrow();
  if (numDeletedRows === 0n) return;
  await tx.leases.endAllOf(id);
  await announceAll(tx);
}

/** Keeps this coordinator on the store's list of those that are running, and takes off it the ones that have stopped. */
export class Peers {
  readonly #stalls = new Map<string, { beats: number; length: number }>();
  readonly #removing = new Set<string>();
  #timer: NodeJS.Timeout | undefined;
  #isBeating = false;
  #unanswered = 0;
  #answered = 0;
  #cause: string | undefined;
  #wasCutOff = false;

  constructor(readonly around: PeerSurroundings) {}

  async join(): Promise<void> {
    const { id, feed, write } = this.around;
    await write(async (tx) => {
      const number = feed.place?.number ?? 0;
      await tx.db.insertInto("coordinators").values({ id, number, beats: 0, read_to: number }).execute();
      await announceAll(tx);
    });
    this.#timer = setInterval(() => this.#tick(), BEAT_MS);
    await this.#beat();
  }

  /** If that cannot be stored, the others notice by themselves. */
  async leave(): Promise<void> {
    await this.around.write((tx) => remove(tx, this.around.id)).catch(() => {});
    clearInterval(this.#timer);
  }

  #tick(): void {
    if (++this.#unanswered > BEATS.cutOff) {
      this.#unanswered = 0;
      this.#stalls.clear();
      this.around.sharing.giveUp();
      this.around.onCutOff(this.#cause ?? "it does not answer");
      this.#wasCutOff = true;
    } else if (!this.#isBeating) {
      void this.#beat();
    }
  }

  async #beat(): Promise<void> {
    const { id, sharing, feed } = this.around;
    this.#isBeating = true;
    try {
      const pulses = await sharing.aside<Pulse>(BEAT, [feed.place?.number ?? 0, id]);
      this.#unanswered = 0;
      if (this.#wasCutOff) this.around.tell("the store can be used again");
      [this.#cause, this.#wasCutOff] = [undefined, false];
      // In case a notice was lost.
      feed.catchUp().catch(() => {});
      for (const known of this.#stalls.keys()) if (!pulses.some((one) => one.id === known)) this.#stalls.delete(known);
      // One that has been taken off the list itself has no say.
      for (const pulse of pulses.some((one) => one.id === id) ? pulses : [])
        if (pulse.id !== id) await this.#judge(pulse);
      if (++this.#answered % BEATS.pruning === 0) this.around.write(prune).catch(() => {});
    } catch (error) {
      this.#cause = messageOf(error);
      // The others may have been cut off just as we were.
      this.#stalls.clear();
    } finally {
      this.#isBeating = false;
    }
  }

  async #judge({ id, beats, connected }: Pulse): Promise<void> {
    const before = this.#stalls.get(id);
    const length = before?.beats === beats ? before.length + 1 : 0;
    this.#stalls.set(id, { beats, length });
    if (length < (connected ? BEATS.silent : BEATS.absent)) return;
    // It may have frozen in a transaction, and so hold up all others.
    const refusal = connected
      ? await this.around.sharing.aside(DISCONNECT, [id]).then(() => undefined, messageOf)
      : undefined;
    if (this.#removing.has(id)) return;
    this.around.tell("another coordinator has stopped, and its work is being taken over", refusal);
    this.#removing.add(id);
    const done = () => this.#removing.delete(id);
    this.around.write((tx) => remove(tx, id, beats)).then(done, done);
  }
}

async function prune(tx: Tables): Promise<void> {
  await run(tx.db, PRUNE, []);
}
