import { messageOf } from "../../shared/errors.js";
import type { Log } from "../../shared/log.js";
import { Chore } from "../scheduler/chore.js";
import { StoreUnavailable } from "../store/connection.js";
import type { NodeNews } from "../store/nodes.js";
import type { Store } from "../store/store.js";
import type { Tables } from "../store/tables.js";
import { isAway, type Roster } from "./roster.js";

const EVERY_MS = 1000;
/** Of the nodes whose figures alone have changed, this many are written each time. */
const FIGURES_AT_ONCE = 500;

/** Writes to the store what has become of this coordinator's nodes. What cannot be written is tried again. */
export class PresenceWriter {
  readonly #urgent = new Set<string>();
  /** In the order of their turn. */
  readonly #figures = new Set<string>();
  #figuresWrittenAt = 0;
  readonly #chore: Chore;

  constructor(
    readonly store: Store,
    readonly roster: Roster,
    log: Log,
  ) {
    const onError = (error: unknown) =>
      error instanceof StoreUnavailable || log.error({ cause: messageOf(error) }, "a node's record cannot be stored");
    this.#chore = new Chore(EVERY_MS, () => this.#write(), onError);
  }

  /** It has left, or its grace has ended. */
  went(node: string): void {
    this.#urgent.add(node);
    this.#chore.soon();
  }

  /** For what other coordinators judge triggers by. */
  changed(node: string): void {
    if (this.store.isShared) this.went(node);
  }

  /** For what they only show. */
  figuresChanged(node: string): void {
    if (this.store.isShared) this.#figures.add(node);
  }

  close(): Promise<void> {
    return this.#chore.close();
  }

  async #write(): Promise<void> {
    if (performance.now() - this.#figuresWrittenAt > EVERY_MS / 2) {
      this.#figuresWrittenAt = performance.now();
      for (const node of [...this.#figures].slice(0, FIGURES_AT_ONCE)) this.#urgent.add(node);
    }
    const nodes = [...this.#urgent];
    if (nodes.length === 0) return;
    for (const node of nodes) for (const due of [this.#urgent, this.#figures]) due.delete(node);
    await this.store
      .write((tx) => this.#save(tx, nodes))
      .catch((error) => {
        for (const node of nodes) this.#urgent.add(node);
        throw error;
      });
  }

  /** A row that names another connection by now is left alone. */
  async #save(tx: Tables, nodes: string[]): Promise<void> {
    const stored = await tx.nodes.presences(nodes);
    const news: NodeNews[] = [];
    const away: string[] = [];
    for (const member of nodes.flatMap((node) => this.roster.members.get(node) ?? [])) {
      const { record, session, leaving } = member;
      const { link, coordinator = "" } = stored.get(record.id) ?? {};
      if (session && session.link === link) news.push({ record, presence: session.presence(this.store.self) });
      if (leaving && leaving.link === link) news.push({ record, graceMs: leaving.graceMs });
      if (isAway(member) && !this.store.coordinators.includes(coordinator)) away.push(record.id);
    }
    await tx.nodes.save(news);
    await tx.nodes.noLongerExpect(away);
  }
}
