import type { Hello } from "../../shared/link/messages.js";
import type { NodeRecord } from "../store/nodes.js";
import type { Tables } from "../store/store.js";

const LOG_LOST = "the coordinator's store has been restored or replaced";

/**
 * Records that a node has connected. Gives the reason if it cannot be told what it has missed; that reason stays in
 * the store until the agent has confirmed it.
 */
export async function enrol(
  tx: Tables,
  hello: Hello,
  record: NodeRecord,
  absent: string[],
): Promise<string | undefined> {
  const known = await tx.nodes.standing(hello.node);
  let reset = known?.reset;
  if (known && known.instance !== hello.instance) reset ??= "the agent has lost its data";
  if (hello.log !== undefined && !(await tx.jobs.includes(hello.log, hello.position))) {
    reset ??= LOG_LOST;
    // Nodes that were away may have missed the jobs that are gone, and their own positions would not show it.
    if (known?.instance === hello.instance) for (const node of absent) await tx.nodes.setReset(node, LOG_LOST);
  }
  if (hello.log !== undefined && !known) reset ??= "the coordinator has no record of this node";
  await tx.nodes.save(record, true);
  if (reset) await tx.nodes.setReset(hello.node, reset);
  return reset;
}
