import { setImmediate as nextTurn } from "node:timers/promises";
import { formatKey, keyOf, parseKey, parseUrl } from "../../shared/match/url.js";
import type { ContentObject } from "../../shared/trigger/trigger.js";
import { SeenSet } from "../lists/seen.js";
import type { Finding, ListWalk } from "../lists/walk.js";
import type { Store } from "../store/store.js";
import type { Tenants } from "../tenants.js";
import { type Cutter, KEYS_PER_JOB, type Target } from "./cutter.js";
import { type FailedObject, withFailures } from "./failures.js";

/** Nodes get what has been found so far whenever a source keeps us waiting for this long. */
const PAUSE_MS = 100;

/** Turns one trigger's lists into jobs as they are read. After a restart it reads them again, and adds only what is new. */
export class Expansion {
  #found: (Target & { wanted: boolean })[] = [];
  #failures: FailedObject[] = [];
  /** The cache keys that a removal has met, on hosts where several URLs have one. */
  readonly #cacheKeys = new SeenSet();
  #stored: Promise<void> = Promise.resolve();

  constructor(
    readonly store: Store,
    readonly tenants: Tenants,
    readonly seq: number,
    readonly cutter: Cutter,
    readonly walk: ListWalk,
  ) {}

  async run(): Promise<void> {
    for await (const piece of this.store.read.objects.expanded(this.seq)) {
      for (const { href } of JSON.parse(`[${piece}]`)) {
        const key = formatKey(keyOf(parseUrl(href)));
        this.walk.seen.add(key);
        this.#isNewObject(key);
      }
      await nextTurn();
    }
    // The objects that the trigger names itself do not wait for any list.
    await this.#expand((object) => !object.type);
    await this.#expand((object) => object.type !== undefined);
    await this.#flush();
  }

  async #expand(chosen: (object: ContentObject) => boolean): Promise<void> {
    let pause: NodeJS.Timeout | undefined;
    const flushAfterPause = () => {
      pause = undefined;
      // A failure stays in the chain, and the next flush that is awaited throws it.
      this.#flush().catch(() => {});
    };
    try {
      for (const [spec, one] of this.cutter.request.specs.entries()) {
        if (one.kind !== "objects") continue;
        for await (const findings of this.walk.expand(one.objects.filter(chosen))) {
          for (const finding of findings) this.#note(finding, spec);
          if (this.#found.length + this.#failures.length >= KEYS_PER_JOB) await this.#flush();
          pause ??= setTimeout(flushAfterPause, PAUSE_MS);
        }
      }
    } finally {
      clearTimeout(pause);
    }
  }

  #note(finding: Finding, spec: number): void {
    const { object } = finding;
    if ("error" in finding) {
      this.#failures.push({ code: finding.error.code, cause: finding.error.message, spec, object });
      return;
    }
    const { tenant, request } = this.cutter;
    const fault = this.tenants.faultOfObject(tenant, parseKey(finding.key), request.action);
    const wanted = request.action === "preposition" ? !finding.unusable : this.#isNewObject(finding.key);
    if (fault) this.#failures.push({ ...fault, spec, object });
    else this.#found.push({ object, key: finding.key, spec, wanted });
  }

  #isNewObject(key: string): boolean {
    const cacheKey = this.cutter.targeting.cacheKeyOf(key);
    return cacheKey === undefined || this.#cacheKeys.add(cacheKey);
  }

  #flush(): Promise<void> {
    const [found, failures] = [this.#found.splice(0), this.#failures.splice(0)];
    if (found.length + failures.length === 0) return this.#stored;
    this.#stored = this.#stored.then(() =>
      this.store.write(async (tx) => {
        const [trigger] = await tx.triggers.get([this.seq]);
        if (trigger?.expansion !== "running") return;
        const targets = found.filter(({ wanted }) => wanted);
        if (targets.length > 0)
          await tx.objects.addExpanded(
            this.seq,
            trigger.version,
            targets.map(({ object }) => object),
          );
        const lastPosition = await this.cutter.more(tx, trigger, targets);
        await tx.triggers.update(trigger, {
          ...trigger,
          lastPosition,
          errors: await withFailures(tx, trigger, failures),
        });
      }),
    );
    return this.#stored;
  }
}
