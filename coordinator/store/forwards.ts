import type { EditionName } from "../../shared/dialects/outgoing.js";
import type { Counts, Order } from "../../shared/trigger/cascaded.js";
import type { Db, Schema } from "./schema.js";

/** How far a trigger has come at one dCDN. */
export interface Passage {
  /** Set before the first request that may create it there. */
  edition?: EditionName;
  /** The dCDN's own ID, if it tells it. */
  cdnId?: string;
  /** The `cdn-path` that it was sent with. */
  cdnPath?: string[];
  /** Its URL at the dCDN. */
  url?: string;
  counts?: Counts;
  /** The dCDN has ended it without counts, or says that they are a lower bound. */
  inexact?: boolean;
  /** When it ended there, was given up on, or turned out not to concern the dCDN. */
  endedAt?: number;
  /** It has ended as `processed`. */
  unconfirmed?: boolean;
  /** It has ended, but its counts may still grow, or it is owed. */
  behind?: boolean;
  /** The last order that has been dealt with. */
  obeyed?: Order;
}

/** One trigger, to be passed on to one dCDN. */
export interface ForwardKey {
  trigger: number;
  /** The `url` of the dCDN's entry in the configuration. */
  dcdn: string;
}

export interface Forward extends ForwardKey {
  /** The last segment of the trigger's URL here. */
  triggerId: string;
  tenant: string;
  /** Whether it is a purge or an invalidation. */
  removal: boolean;
  order: Order | undefined;
  passage: Passage;
}

/** Whether it is a removal that is no longer waited for, but that the dCDN is still to get. */
export function isOwed({ passage: { url, behind } }: Forward): boolean {
  return url === undefined && behind === true;
}

/** Whether anything is left to do. */
export function isOpen({ order, passage: { endedAt, behind, url, obeyed } }: Forward): boolean {
  return endedAt === undefined || behind === true || (url !== undefined && order !== obeyed);
}

const COLUMNS = ["trigger", "trigger_id", "dcdn", "tenant", "removal", "ordered", "passage"] as const;

function fromRow(row: Pick<Schema["forwards"], (typeof COLUMNS)[number]>): Forward {
  const { trigger_id: triggerId, ordered, removal, passage, ...rest } = row;
  return { ...rest, triggerId, removal: removal === 1, order: ordered ?? undefined, passage: JSON.parse(passage) };
}

/** An open row outlives its trigger, so that a deletion still reaches the dCDN. */
export class Forwards {
  constructor(
    readonly db: Db,
    /** A forward is new, or has a new order. */
    readonly opened: (forward: Forward) => void,
  ) {}

  async add(forward: Omit<Forward, "order" | "passage">): Promise<void> {
    const { triggerId, removal, ...rest } = forward;
    const row = {
      ...rest,
      trigger_id: triggerId,
      removal: Number(removal),
      is_open: 1,
      ordered: null,
      passage: "{}",
      body: null,
    };
    await this.db.insertInto("forwards").values(row).execute();
    this.opened({ ...forward, order: undefined, passage: {} });
  }

  async order(trigger: number, order: Order): Promise<void> {
    for (const before of await this.of(trigger)) {
      const forward = { ...before, order };
      await this.#update(forward, { ordered: order, is_open: Number(isOpen(forward)) });
      this.opened(forward);
    }
  }

  /** `body` is kept from the first attempt to create the trigger until one has settled the matter. */
  async save(forward: Forward, body?: string): Promise<void> {
    const { passage } = forward;
    const settled = passage.url !== undefined || (passage.endedAt !== undefined && !isOwed(forward));
    const columns = { passage: JSON.stringify(passage), is_open: Number(isOpen(forward)) };
    await this.#update(forward, { ...columns, body: settled ? null : body });
  }

  async of(trigger: number): Promise<Forward[]> {
    return (await this.db.selectFrom("forwards").select(COLUMNS).where("trigger", "=", trigger).execute()).map(fromRow);
  }

  async find({ trigger, dcdn }: ForwardKey): Promise<Forward | undefined> {
    return (await this.of(trigger)).find((forward) => forward.dcdn === dcdn);
  }

  async body({ trigger, dcdn }: ForwardKey): Promise<string | undefined> {
    const query = this.db.selectFrom("forwards").select("body").where("trigger", "=", trigger).where("dcdn", "=", dcdn);
    return (await query.executeTakeFirst())?.body ?? undefined;
  }

  /** Removals first, and otherwise oldest first. */
  async open(): Promise<Forward[]> {
    const query = this.db.selectFrom("forwards").select(COLUMNS).where("is_open", "=", 1);
    return (await query.orderBy("removal", "desc").orderBy("trigger").execute()).map(fromRow);
  }

  /** For triggers that are gone. */
  async dispose(triggers: number[]): Promise<void> {
    await this.db.deleteFrom("forwards").where("trigger", "in", triggers).where("is_open", "=", 0).execute();
  }

  async #update({ trigger, dcdn }: ForwardKey, columns: Partial<Schema["forwards"]>): Promise<void> {
    await this.db
      .updateTable("forwards")
      .set(columns)
      .where("trigger", "=", trigger)
      .where("dcdn", "=", dcdn)
      .execute();
  }
}
