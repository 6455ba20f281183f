import type { Hello } from "../../shared/link/messages.js";
import type { NodeNews } from "../store/nodes.js";
import type { Tables } from "../store/tables.js";

const LOG_LOST = "the coordinator's store has been restored or replaced";

export interface Others {
  /** The coordinators that are running, but for this one. */
  coordinators: readonly string[];
  absentNodes(): string[];
}

/**
 * Records that a node has connected, unless another agent has its name. `reset` is why it cannot be told what it has
 * missed; that stays in the store until the agent has confirmed it.
 */
export async function enrol(
  tx: Tables,
  hello: Hello,
  news: NodeNews,
  others: Others,
): Promise<{ reset: string | undefined } | "taken"> {
  const known = await tx.nodes.standing(hello.node);
  const { coordinator = "", run } = known?.presence ?? {};
  if (others.coordinators.includes(coordinator) && run !== hello.run) return "taken";
  let reset = known?.reset;
  if (known && known.instance !== hello.instance) reset ??= "the agent has lost its data";
  if (hello.log !== undefined && !(await tx.jobs.includes(hello.log, hello.position))) {
    reset ??= LOG_LOST;
    // Nodes that were away may have missed the jobs that are gone, and their own positions would not show it.
    if (known?.instance === hello.instance)
      for (const node of others.absentNodes()) await tx.nodes.setReset(node, LOG_LOST);
  }
  if (hello.log !== undefined && !known) reset ??= "the coordinator has no record of this node";
  await tx.nodes.save([news]);
  if (reset) await tx.nodes.setReset(hello.node, reset);
  return { reset };
}
