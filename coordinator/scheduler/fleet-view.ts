import { isConnected, type Member, type NodeState, type Roster, stateOn } from "../fleet/roster.js";
import { laneName, type Positions } from "../store/acknowledged.js";
import type { Result } from "../store/results.js";
import { laneOf, type Trigger } from "../store/trigger-record.js";

/**
 * How far the nodes have come, as one transaction sees it. The nodes are sorted once for each lane, so that judging a
 * trigger costs only as much as the nodes that have not finished it.
 */
export class FleetView {
  readonly #slowestFirst = new Map<string, { member: Member; position: number }[]>();
  #isAnyConnected: boolean | undefined;

  constructor(
    readonly roster: Roster,
    /** The stored positions, and those that the transaction has advanced. */
    readonly positions: readonly Positions[],
  ) {}

  get isAnyConnected(): boolean {
    this.#isAnyConnected ??= this.roster.some(isConnected);
    return this.#isAnyConnected;
  }

  /** Returns the position up to which a node has acknowledged the trigger's lane. */
  acknowledged(trigger: Trigger, node: string): number {
    return Math.max(...this.positions.map((one) => one.in(trigger.tenant, laneOf(trigger))?.get(node) ?? 0));
  }

  /** Yields the nodes that have not finished a trigger, with the slowest first. `results` are its rows. */
  *unfinished(trigger: Trigger, results: ReadonlyMap<string, Result>): Generator<NodeState & { position: number }> {
    for (const { member, position: acknowledged } of this.#sorted(trigger)) {
      if (acknowledged >= trigger.lastPosition) return;
      const position = Math.max(acknowledged, results.get(member.record.id)?.position ?? 0);
      if (position < trigger.lastPosition) yield { position, ...stateOn(member, trigger) };
    }
  }

  #sorted(trigger: Trigger) {
    const name = laneName(trigger.tenant, laneOf(trigger));
    const known = this.#slowestFirst.get(name);
    if (known) return known;
    const lanes = this.positions.map((one) => one.in(trigger.tenant, laneOf(trigger)));
    const sorted = Array.from(this.roster.members.values(), (member) => {
      let position = 0;
      for (const lane of lanes) position = Math.max(position, lane?.get(member.record.id) ?? 0);
      return { member, position };
    }).sort((a, b) => a.position - b.position);
    this.#slowestFirst.set(name, sorted);
    return sorted;
  }
}
