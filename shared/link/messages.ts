import { z } from "zod";
import { Selector } from "../match/selector.js";
import { Rules } from "../metadata/rules.js";
import { Location, LocationPolicy } from "../policy/location.js";
import { Window } from "../policy/time.js";
import { parseOr } from "../schema-faults.js";
import { SAMPLE_SIZE } from "../trigger/dry-run.js";

/**
 * The messages between coordinator and agent: one JSON object to a WebSocket message. Either side ignores the fields
 * and the types of message that it does not know, so adding those needs no new version.
 */
export const PROTOCOL_VERSION = 1;

/** Why a coordinator cannot serve an agent. It serves its own version and the one before, so a fleet is upgraded coordinator first. */
export function versionFault(coordinator: number, agent: number): string | undefined {
  if (agent === coordinator || agent === coordinator - 1) return undefined;
  return `the agent speaks protocol ${agent}, and the coordinator ${coordinator}; upgrade the ${agent > coordinator ? "coordinator" : "agent"}`;
}

/** The close code for a peer that will be refused again until an operator acts. The reason says why. */
export const REFUSED = 4000;

/** Either side drops a link on which it has heard nothing for this many heartbeats in a row. */
export const SILENT_HEARTBEATS = 3;

const count = z.int().min(0);

/** An agent's own words. They are stored and shown, so they are cut to size. */
const prose = z.string().transform((text) => (text.length > 1000 ? `${text.slice(0, 1000)}…` : text));

/** So that no sum over a fleet and its jobs can stop being exact. */
const reported = (most: number) => count.max(most);

const Hello = z.object({
  type: z.literal("hello"),
  protocol: z.int(),
  node: z.string().regex(/^[\w.:-]{1,128}$/),
  /** Made when the agent's data is, so it tells a lost data folder from a restart. */
  instance: z.string().max(128),
  /** Made at each start, so it tells a second agent with the same name from a reconnect. */
  run: z.string().max(128),
  /** The log that the agent last followed, and the highest position that it has seen there. */
  log: z.string().max(128).optional(),
  position: count,
  location: Location.refine((location) => JSON.stringify(location).length <= 16_384, "is too long"),
  /** The zone in which the node reads local time windows. */
  timeZone: z.string().max(128).optional(),
  tier: count,
  cache: z.string().max(128),
});
export type Hello = z.infer<typeof Hello>;

/** The first one confirms that the agent has stored the welcome. */
const Status = z.object({
  type: z.literal("status"),
  /** Why the node is not ready; absent when it is. */
  unready: prose.optional(),
  objects: count,
  bytes: count,
  /** The part of those on each tenant's hosts. */
  tenants: z.array(z.object({ name: z.string().max(128), objects: count, bytes: count })).optional(),
  /** Tenants whose jobs keep failing. The agent goes on trying. */
  stuck: z.array(z.object({ tenant: z.string().max(128), cause: prose })),
});
export type Status = z.infer<typeof Status>;

const Failure = z.object({ url: z.string(), code: z.enum(["econtent", "ecdn"]), cause: prose });
export type Failure = z.infer<typeof Failure>;

const Sample = z.array(prose).max(SAMPLE_SIZE);

const JobResult = z.object({
  /** `expired`: the local time window ended first. */
  outcome: z.enum(["done", "skipped", "cancelled", "expired"]),
  objects: reported(2 ** 36),
  bytes: reported(2 ** 50),
  /** The cache may have removed more than it could count. */
  lowerBound: z.boolean().optional(),
  /** The URLs of a preposition that the cache does not hold. */
  failures: z.array(Failure),
  /** Of a dry run: some of the URLs counted. */
  sample: Sample.optional(),
});
export type JobResult = z.infer<typeof JobResult>;

/** The jobs of one trigger are reported in order, on the connection that brought them. */
const Report = JobResult.extend({ type: z.literal("report"), position: count });
export type Report = z.infer<typeof Report>;

const TenantDelivery = z.object({
  name: z.string(),
  hosts: z.array(z.string()),
  origin: z.string().optional(),
  /** In the order of `hosts`. Absent for a tenant that has no HostIndex. */
  rules: z.array(Rules).optional(),
});
export type TenantDelivery = z.infer<typeof TenantDelivery>;

const Delivery = z.object({
  tenants: z.array(TenantDelivery),
  allowPrivateOrigins: z.boolean(),
  /** In PEM: authorities to trust for sources, beside the usual ones. */
  ca: z.string().optional(),
});
/** What a node needs to know to fetch the tenants' content, and to decide who may have it. */
export type Delivery = z.infer<typeof Delivery>;

const Welcome = z.object({
  type: z.literal("welcome"),
  protocol: z.int(),
  log: z.string(),
  /** Why the node cannot be told what it has missed, and so must invalidate all that it holds. */
  reset: z.string().optional(),
  /** Whether purges or invalidations are waiting for the node. If so, `caught-up` follows their reports. */
  behind: z.boolean(),
  heartbeatMs: z.number().positive(),
  graceMs: count,
  delivery: Delivery,
});
export type Welcome = z.infer<typeof Welcome>;

/** The tenant of a job that the coordinator has started for itself, which may touch any host. */
export const NO_TENANT = "";

const jobFields = {
  type: z.literal("job"),
  position: count,
  trigger: z.string(),
  tenant: z.string(),
  hosts: z.array(z.string()),
  locations: z.array(LocationPolicy),
  localWindow: Window.optional(),
  /** Only for the nodes further from the origin than this tier. */
  aboveTier: count.optional(),
};
/** What to count in the index; or, where the index has no say, the counts to report. */
const DryRun = z.union([
  z.object({ selectors: z.array(Selector) }),
  z.object({ objects: count, bytes: count, sample: Sample }),
]);
export type DryRun = z.infer<typeof DryRun>;
const Removal = z.object({
  ...jobFields,
  action: z.enum(["purge", "invalidate"]),
  selectors: z.array(Selector),
  /** A job that removes nothing: its report, with these counts, shows that the node has the metadata sent before it. */
  metadata: z.object({ objects: count, bytes: count }).optional(),
  /** Stands in a job that removes nothing, so that an agent which ignores it does no harm. */
  dryRun: DryRun.optional(),
});
export type Removal = z.infer<typeof Removal>;
const Preposition = z.object({ ...jobFields, action: z.literal("preposition"), urls: z.array(z.string()) });
export type Preposition = z.infer<typeof Preposition>;
export type Job = Removal | Preposition;

const FROM_AGENT = {
  hello: Hello,
  status: Status,
  report: Report,
  /** Asks leave for a preposition to fetch up to this many objects at once. It lasts until the job is reported. */
  lease: z.object({ type: z.literal("lease"), position: count, fetches: z.int().min(1) }),
  /** The job's local time window has not started. The agent keeps it, and nothing else should wait for it. */
  waiting: z.object({ type: z.literal("waiting"), position: count }),
};

const FROM_COORDINATOR = {
  welcome: Welcome,
  job: z.discriminatedUnion("action", [Removal, Preposition]),
  /** The tenants that are new or have changed. Of the others, only those named in `kept` remain. */
  delivery: Delivery.extend({ type: z.literal("delivery"), kept: z.array(z.string()) }),
  /** The log has a new name, since another coordinator has started. It comes before any later job. */
  log: z.object({ type: z.literal("log"), log: z.string() }),
  "caught-up": z.object({ type: z.literal("caught-up") }),
  /** The answer to `lease`, as soon as the tenant has fetches to spare. */
  grant: z.object({ type: z.literal("grant"), position: count, fetches: z.int().min(1) }),
  /** Stop this trigger's jobs, and report what they had done. */
  cancel: z.object({ type: z.literal("cancel"), trigger: z.string() }),
  /** No job up to this position will be sent again, so their results can be forgotten. */
  settled: z.object({ type: z.literal("settled"), position: count }),
};

type Messages<Schemas extends Record<string, z.ZodType>> = z.infer<Schemas[keyof Schemas]>;
export type AgentMessage = Messages<typeof FROM_AGENT>;
export type CoordinatorMessage = Messages<typeof FROM_COORDINATOR>;

function decoder<Schemas extends Record<string, z.ZodType>>(schemas: Schemas) {
  const known = new Map<unknown, z.ZodType>(Object.entries(schemas));
  return (text: string): Messages<Schemas> | undefined => {
    const message = Object(JSON.parse(text));
    const schema = known.get(message.type);
    const refuse = (faults: string) => new Error(`bad ${message.type} message: ${faults}`);
    return schema && (parseOr(schema, message, refuse) as Messages<Schemas>);
  };
}

/** These throw on a bad message, and give undefined for one of an unknown type. */
export const decodeFromAgent = decoder(FROM_AGENT);
export const decodeFromCoordinator = decoder(FROM_COORDINATOR);
