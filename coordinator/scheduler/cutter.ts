import type { Job, Removal } from "../../shared/link/messages.js";
import { isSearch, type Selector } from "../../shared/match/selector.js";
import { formatKey, formatUrl, keyOf, parseKey, parseUrl } from "../../shared/match/url.js";
import type { ContentObject, TriggerRequest } from "../../shared/trigger/trigger.js";
import { URLS_PER_PREPOSITION } from "../fleet/tally.js";
import { inPieces, type Lane } from "../store/schema.js";
import type { Tables } from "../store/tables.js";
import type { Trigger } from "../store/trigger.js";
import type { Tenant } from "../tenant.js";
import { DRY_RUN_LANE, dryJob } from "./dry-run.js";
import { Targeting } from "./targeting.js";

export const KEYS_PER_JOB = 1000;
const KEYS_PER_QUICK_JOB = 32;
const FEW_HOSTS = 16;

/** What a regex sees depends on the names of all the hosts. */
const needsAllHosts = (selector: Selector) => isSearch(selector) || ("except" in selector && selector.except);

/** An object that a spec has led to. */
export interface Target {
  object: ContentObject;
  key: string;
  spec: number;
}

/** The metadata documents that a trigger has affected. Only a dry run has a sample. */
export type MetadataCounts = NonNullable<Removal["metadata"]> & { sample?: string[] };

export type Work = { selectors: Selector[]; metadata?: MetadataCounts } | { urls: string[]; spec: number };

/** The single objects that a trigger names itself, once each. */
export function namedTargets({ specs }: TriggerRequest): Target[] {
  const targets = new Map<string, Target>();
  for (const [spec, one] of specs.entries()) {
    for (const object of one.kind === "objects" ? one.objects : []) {
      const key = formatKey(keyOf(object.url));
      if (!object.type && !targets.has(key)) targets.set(key, { object, key, spec });
    }
  }
  return [...targets.values()];
}

/** Cuts one trigger's work into jobs, no two of which count the same object. */
export class Cutter {
  readonly targeting: Targeting;

  constructor(
    readonly request: TriggerRequest,
    readonly tenant: Tenant,
  ) {
    this.targeting = new Targeting(request, tenant);
  }

  /** Appends the job whose report shows that a node has the metadata as it is now. Gives its position. */
  confirmMetadata(tx: Tables, trigger: Trigger, metadata: MetadataCounts): Promise<number> {
    const lane = this.request.action === "preposition" ? "preposition" : "bulk";
    return this.#append(tx, trigger, lane, [{ selectors: [], metadata }]);
  }

  /** Appends the first jobs: all the patterns, regexes and CCIDs, and these targets. Gives the last position. */
  begin(tx: Tables, trigger: Trigger, targets: Target[]): Promise<number> {
    if (this.request.action === "preposition") return this.more(tx, trigger, targets);
    const { wide } = this.targeting;
    const keys = this.targeting.distinct(targets.map(({ key }) => key));
    const selectors = [...wide, ...this.targeting.selectorsFor(keys.slice(0, KEYS_PER_JOB), false)];
    const quick = trigger.expansion === "none" && wide.length === 0 && keys.length <= KEYS_PER_QUICK_JOB;
    const first = selectors.length > 0 ? [{ selectors }] : [];
    return this.#append(tx, trigger, quick ? "quick" : "bulk", [...first, ...this.#removals(keys.slice(KEYS_PER_JOB))]);
  }

  /** Appends jobs for targets that no earlier job has had. Gives the last position. */
  more(tx: Tables, trigger: Trigger, targets: Target[]): Promise<number> {
    return this.request.action === "preposition"
      ? this.#append(tx, trigger, "preposition", prepositions(targets))
      : this.#append(tx, trigger, "bulk", this.#removals(targets.map(({ key }) => key)));
  }

  #removals(keys: string[]): Work[] {
    return [...inPieces(keys, KEYS_PER_JOB)]
      .map((piece) => ({ selectors: this.targeting.selectorsFor(piece, true) }))
      .filter(({ selectors }) => selectors.length > 0);
  }

  /** A tenant may have thousands of hosts, so a job carries only those that it can touch. */
  #hostsOf(work: Work): string[] {
    const { hosts, sites } = this.tenant;
    if (hosts.length <= FEW_HOSTS || ("selectors" in work && work.selectors.some(needsAllHosts))) return hosts;
    const named =
      "urls" in work
        ? work.urls.map((url) => keyOf(parseUrl(url)).host)
        : work.selectors.flatMap((one) =>
            "host" in one ? one.host : "keys" in one ? one.keys.map((key) => parseKey(key).host) : [],
          );
    return [...new Set(named)].filter((host) => sites.has(host));
  }

  async #append(tx: Tables, trigger: Trigger, lane: Lane, works: Work[]): Promise<number> {
    const { action, locations, time, dryRun } = this.request;
    const tenant = this.tenant.name;
    let last = trigger.lastPosition;
    for (const work of works) {
      const message = (position: number): Job => {
        const common = {
          position,
          trigger: trigger.id,
          tenant,
          hosts: this.#hostsOf(work),
          locations,
          localWindow: time?.local,
        };
        if (dryRun) return { type: "job", ...common, ...dryJob(work) };
        if ("urls" in work) return { type: "job", ...common, action: "preposition", urls: work.urls };
        return { type: "job", ...common, action: action === "purge" ? action : "invalidate", ...work };
      };
      const head = {
        trigger: trigger.seq,
        tenant,
        lane: dryRun ? DRY_RUN_LANE : lane,
        spec: "spec" in work ? work.spec : null,
      };
      last = await tx.jobs.append(head, (position) => JSON.stringify(message(position)));
    }
    return last;
  }
}

/** A manifest begins a new job, so that it is not fetched before everything that it names is held. */
function prepositions(targets: Target[]): Work[] {
  const works: { urls: string[]; spec: number }[] = [];
  for (const { object, spec } of targets) {
    const last = works.at(-1);
    if (last?.spec === spec && last.urls.length < URLS_PER_PREPOSITION && !object.type)
      last.urls.push(formatUrl(object.url));
    else works.push({ urls: [formatUrl(object.url)], spec });
  }
  return works;
}
