import type { Job } from "../../shared/link/messages.js";
import { matcher, type Search, type Selector } from "../../shared/match/selector.js";
import { formatKey, formatUrl, keyOf, parseKey } from "../../shared/match/url.js";
import type { ContentObject, TriggerRequest } from "../../shared/trigger/trigger.js";
import { inPieces, type Lane } from "../store/schema.js";
import type { Tables } from "../store/store.js";
import type { Trigger } from "../store/trigger.js";
import type { Tenant } from "../tenants.js";

export const KEYS_PER_JOB = 1000;
const URLS_PER_PREPOSITION = 200;
const KEYS_PER_QUICK_JOB = 32;

/** An object that a spec has led to. */
export interface Target {
  object: ContentObject;
  key: string;
  spec: number;
}

type Work = { selectors: Selector[] } | { urls: string[]; spec: number };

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
  readonly #searches: Search[];
  #searched: ReturnType<typeof matcher> | undefined;

  constructor(
    readonly request: TriggerRequest,
    readonly tenant: Tenant,
  ) {
    this.#searches = request.specs.flatMap((spec) => (spec.kind === "search" ? [spec.search] : []));
  }

  /** Appends the first jobs: all the patterns and regexes, and these targets. Gives the last position. */
  begin(tx: Tables, trigger: Trigger, targets: Target[]): Promise<number> {
    if (this.request.action === "preposition") return this.more(tx, trigger, targets);
    const keys = targets.slice(0, KEYS_PER_JOB).map(({ key }) => key);
    const selectors: Selector[] = keys.length > 0 ? [...this.#searches, { kind: "keys", keys }] : this.#searches;
    const quick = trigger.expansion === "none" && this.#searches.length === 0 && targets.length <= KEYS_PER_QUICK_JOB;
    const first = selectors.length > 0 ? [{ selectors }] : [];
    return this.#append(tx, trigger, quick ? "quick" : "bulk", [
      ...first,
      ...this.#removals(targets.slice(KEYS_PER_JOB)),
    ]);
  }

  /** Appends jobs for targets that no earlier job has had. Gives the last position. */
  more(tx: Tables, trigger: Trigger, targets: Target[]): Promise<number> {
    return this.request.action === "preposition"
      ? this.#append(tx, trigger, "preposition", prepositions(targets))
      : this.#append(tx, trigger, "bulk", this.#removals(targets));
  }

  #removals(targets: Target[]): Work[] {
    let keys = targets.map(({ key }) => key);
    // What a search has purged is gone, but what it has invalidated would be counted again.
    if (this.request.action === "invalidate" && this.#searches.length > 0 && keys.length > 0) {
      this.#searched ??= matcher(this.#searches, this.tenant.hosts);
      keys = keys.filter((key) => !this.#searched?.(parseKey(key)));
    }
    return [...inPieces(keys, KEYS_PER_JOB)].map((piece) => ({ selectors: [{ kind: "keys", keys: piece }] }));
  }

  async #append(tx: Tables, trigger: Trigger, lane: Lane, works: Work[]): Promise<number> {
    const { action, locations, time } = this.request;
    const { name: tenant, hosts } = this.tenant;
    let last = trigger.lastPosition;
    for (const work of works) {
      const message = (position: number): Job => {
        const common = {
          type: "job" as const,
          position,
          trigger: trigger.id,
          tenant,
          hosts,
          locations,
          localWindow: time?.local,
        };
        if ("urls" in work) return { ...common, action: "preposition", urls: work.urls };
        return { ...common, action: action === "purge" ? action : "invalidate", selectors: work.selectors };
      };
      const head = { trigger: trigger.seq, tenant, lane, spec: "spec" in work ? work.spec : null };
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
