import type { FastifyReply, FastifyRequest } from "fastify";
import type { Store } from "../store/store.js";
import type { Trigger } from "../store/trigger.js";

const LONGEST_WAIT_S = 3600;

/** The seconds of `Prefer: wait` (RFC 7240 §4.3); 0 if there are none. */
export function preferredWait(request: FastifyRequest): number {
  const seconds = /(?:^|,)\s*wait\s*=\s*"?(\d+)"?\s*(?:$|[,;])/i.exec(String(request.headers.prefer ?? ""))?.[1];
  return Math.min(Number(seconds ?? 0), LONGEST_WAIT_S);
}

/** Requests that are waiting for something to change. */
export class Waiting {
  /** By trigger ID, and by tenant for those that wait on any of its triggers. Called with nothing to end the wait. */
  readonly #watchers = new Map<string, Set<(trigger?: Trigger) => void>>();
  /** By ID: those that have changed in this turn of the event loop, and so need not be read. */
  readonly #justChanged = new Map<string, Trigger>();
  #closed = false;

  constructor(readonly store: Store) {
    store.on("trigger", (trigger) => {
      if (this.#justChanged.size === 0) setImmediate(() => this.#justChanged.clear());
      this.#justChanged.set(trigger.id, trigger);
      for (const name of [trigger.id, `tenant ${trigger.tenant}`])
        for (const watcher of this.#watchers.get(name) ?? []) watcher(trigger);
    });
  }

  /** The trigger once it satisfies `enough`, is deleted, the time is up or the client has gone. */
  async forTrigger(
    trigger: Trigger,
    enough: (trigger: Trigger) => boolean,
    seconds: number,
    reply: FastifyReply,
  ): Promise<Trigger> {
    let latest = trigger;
    const check = async (changed = this.#justChanged.get(trigger.id)) => {
      const [found = latest] = changed ? [changed] : await this.store.read.triggers.get([trigger.seq]);
      if (found.version > latest.version) latest = found;
      return latest.deleted || enough(latest);
    };
    if (!enough(trigger)) await this.#until(trigger.id, check, seconds, reply);
    return latest;
  }

  /** Until `check` holds, which is tried at each change of one of the tenant's triggers. */
  forTenant(tenant: string, check: () => Promise<boolean>, seconds: number, reply: FastifyReply): Promise<void> {
    return this.#until(`tenant ${tenant}`, check, seconds, reply);
  }

  /** Lets every request be answered as things stand. */
  close(): void {
    this.#closed = true;
    for (const watchers of this.#watchers.values()) for (const watcher of watchers) watcher();
  }

  async #until(
    name: string,
    check: (changed?: Trigger) => Promise<boolean>,
    seconds: number,
    reply: FastifyReply,
  ): Promise<void> {
    if (seconds === 0 || this.#closed) return;
    reply.header("preference-applied", `wait=${seconds}`);
    await new Promise<void>((resolve) => {
      const watchers = this.#watchers.get(name) ?? new Set();
      const end = () => {
        clearTimeout(timer);
        reply.raw.off("close", end);
        if (watchers.delete(watcher) && watchers.size === 0) this.#watchers.delete(name);
        resolve();
      };
      const endIf = (checked: Promise<boolean>) => void checked.then((enough) => enough && end(), end);
      const watcher = (changed?: Trigger) => (changed ? endIf(check(changed)) : end());
      const timer = setTimeout(end, seconds * 1000);
      reply.raw.on("close", end);
      this.#watchers.set(name, watchers.add(watcher));
      // It may have changed before we began to watch.
      endIf(check());
    });
  }
}
