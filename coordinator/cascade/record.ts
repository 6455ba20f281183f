import { isDeepStrictEqual } from "node:util";
import { formatUrl } from "../../shared/match/url.js";
import { type Cascaded, NO_COUNTS, plus } from "../../shared/trigger/cascaded.js";
import { withSample } from "../../shared/trigger/dry-run.js";
import type { ForwardKey, Passage } from "../store/forwards.js";
import type { Tables } from "../store/tables.js";
import type { Relayed } from "./outcome.js";

/** What has been learnt of a forward. */
export interface News {
  passage: Passage;
  errors?: Relayed[];
  /** Of a dry run that has ended there. */
  sample?: string[];
  /** The request that is about to be sent. */
  body?: string;
}

export function summarise(passages: Passage[]): Cascaded {
  const howMany = (holds: (passage: Passage) => unknown) => passages.filter(holds).length;
  return {
    counts: passages.reduce((sum, { counts }) => plus(sum, counts), NO_COUNTS),
    unfinished: howMany(({ endedAt }) => endedAt === undefined),
    unconfirmed: howMany(({ unconfirmed }) => unconfirmed),
    behind: howMany(({ behind }) => behind),
    inexact: howMany(({ inexact }) => inexact),
  };
}

/** Stores news with the forward and its trigger, so that nothing is counted twice. Gives whether the trigger changed. */
export async function record(tx: Tables, key: ForwardKey, news: News): Promise<boolean> {
  const { passage, errors = [], sample = [], body } = news;
  const forwards = await tx.forwards.of(key.trigger);
  const forward = forwards.find(({ dcdn }) => dcdn === key.dcdn);
  if (!forward) return false;
  const hadEnded = forward.passage.endedAt !== undefined;
  forward.passage = { ...forward.passage, ...passage };
  await tx.forwards.save(forward, body);

  const [trigger] = await tx.triggers.get([key.trigger]);
  if (!trigger) await tx.forwards.dispose([key.trigger]);
  if (!trigger?.cascaded || trigger.deleted) return false;
  const cascaded = { ...trigger.cascaded, ...summarise(forwards.map((one) => one.passage)) };
  if (isDeepStrictEqual(cascaded, trigger.cascaded)) return false;

  const all = [...trigger.errors];
  for (const { error, objects } of hadEnded ? [] : errors) {
    const [first] = objects;
    const count = first ? await tx.objects.addFailed(trigger.seq, all.length, objects) : 0;
    all.push(first ? { ...error, objects: { first: formatUrl(first.url), count } } : error);
  }
  const totals = plus(plus(trigger.totals, trigger.cascaded.counts, -1), cascaded.counts);
  await tx.triggers.update(trigger, { ...withSample(trigger, sample), cascaded, totals, errors: all });
  return true;
}
