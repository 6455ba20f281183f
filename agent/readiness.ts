export interface NodeState {
  /** Why the index is not whole. */
  indexing?: string;
  /** What is wrong with the cache's set-up. */
  fault?: string;
  /** Undefined until a coordinator has accepted the agent. */
  caughtUp?: boolean;
  resetting?: string;
  stuck?: string;
  /** Why there is no connection. */
  disconnected?: string;
  /** With `when-disconnected: drain`: whether the coordinator may be about to end triggers without this node. */
  outOfTouch: boolean;
}

/** Why the node must not take clients; undefined if it may. */
export function whyUnready(node: NodeState): string | undefined {
  if (node.indexing) return node.indexing;
  if (node.fault) return node.fault;
  if (node.caughtUp === undefined)
    return `no coordinator has accepted the agent yet (${node.disconnected ?? "connecting"})`;
  if (node.stuck) return `a job cannot be applied: ${node.stuck}`;
  if (node.resetting) return `invalidating everything, because ${node.resetting}`;
  if (!node.caughtUp) return "catching up on missed purges and invalidations";
  if (node.outOfTouch)
    return `draining: the coordinator is out of reach (${node.disconnected ?? "it has gone silent"})`;
  return undefined;
}
