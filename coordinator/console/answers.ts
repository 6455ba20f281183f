// What the operator's API answers. The page is checked against these too, so they import nothing.
// Times are in seconds since the epoch.

export interface Contents {
  "objects-count": number;
  "objects-size": number;
}

export interface NodeAnswer extends Contents {
  "node-id": string;
  connected: boolean;
  ready: boolean;
  reason?: string;
  location: { country?: string; subdivision?: string; asn?: string };
  tier: number;
  cache: string;
  "jobs-owed"?: number;
  "last-seen": number;
}

export interface NodesAnswer {
  nodes: NodeAnswer[];
  total: number;
}

/** The nodes of one country, or those that hold objects of one tenant. */
export interface Share extends Contents {
  name: string;
  nodes: number;
}

export interface FleetAnswer extends Contents {
  nodes: number;
  connected: number;
  ready: number;
  countries: Share[];
  tenants: Share[];
}

export interface TenantsAnswer {
  tenants: {
    name: string;
    hosts: readonly string[];
    "refused-hosts": readonly { host: string; owner?: string }[];
    "metadata-errors": string[];
  }[];
}

export interface TriggerAnswer extends Contents {
  id: string;
  tenant: string;
  action: string;
  /** Known from its start. Before that, only a list that reads its document says so. */
  "dry-run"?: true;
  state: string;
  "state-reason"?: string;
  labels: string[];
  "labels-count": number;
  ctime: number;
  /** From its start to its end, or to now. */
  "duration-ms"?: number;
  "nodes-count": number;
}

export interface TriggersAnswer {
  /** The first target and their number are absent for a trigger that is too large to be read for a list. */
  triggers: (TriggerAnswer & { target?: string; "targets-count"?: number })[];
  /** The `before` of the next page. */
  next?: number;
  /** How many triggers the tenants in question have in each state, whatever their labels. */
  states: Record<string, number>;
  /** The names of all tenants. */
  tenants: string[];
}

export interface TriggerDetail extends TriggerAnswer {
  version: number;
  edition: string;
  priority: number;
  errors: { error: string; description: string }[];
  "errors-count": number;
  "dry-run-sample"?: string[];
}

export interface SpecsAnswer {
  specs: { subject: string; type: string; targets: string[]; "targets-count": number }[];
  "specs-count": number;
  extensions: string[];
}

/** In the order in which they need an operator's eye. */
export const NODE_STATES = ["failed", "pending", "active", "cancelled", "retired", "complete", "skipped"] as const;

export interface ResultAnswer extends Contents {
  "node-id": string;
  state: (typeof NODE_STATES)[number];
  "lower-bound"?: true;
  error?: string;
}

export interface ResultsAnswer {
  nodes: ResultAnswer[];
  total: number;
  states: Partial<Record<ResultAnswer["state"], number>>;
}

export interface Period {
  time: number;
  created: number;
  completed: number;
  failed: number;
  "median-ms"?: number;
  "p95-ms"?: number;
}

export interface ActivityAnswer {
  /** When the coordinator started, and so began to count. */
  since: number;
  "step-seconds": number;
  /** Oldest first. The last is still running. */
  steps: Period[];
  whole: Period;
}
