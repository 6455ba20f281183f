import { formatUrl } from "../../shared/match/url.js";
import type { TriggerError } from "../../shared/trigger/error.js";
import type { ContentObject } from "../../shared/trigger/trigger.js";
import type { Tables } from "../store/tables.js";
import type { Trigger } from "../store/trigger.js";

export interface FailedObject extends Pick<TriggerError, "code" | "cause" | "spec"> {
  object: ContentObject;
}

/** Past this many errors, further causes are no longer told apart. */
const MOST_ERRORS = 100;

/** The trigger's errors with these objects in them. Objects that fail alike share an error, and are listed once. */
export async function withFailures(
  tx: Tables,
  trigger: Trigger,
  failures: readonly FailedObject[],
): Promise<TriggerError[]> {
  const errors = [...trigger.errors];
  const groups = new Map<number, ContentObject[]>();
  const placeOf = ({ code, cause, spec }: Omit<FailedObject, "object">) =>
    errors.findIndex((error) => error.objects && error.code === code && error.cause === cause && error.spec === spec);

  for (const { object, ...exact } of failures) {
    const kind =
      placeOf(exact) < 0 && errors.length >= MOST_ERRORS
        ? { code: exact.code, cause: "it failed for a further cause" }
        : exact;
    if (placeOf(kind) < 0) errors.push({ ...kind, objects: { first: formatUrl(object.url), count: 0 } });
    const place = placeOf(kind);
    const group = groups.get(place) ?? [];
    group.push(object);
    groups.set(place, group);
  }

  for (const [place, objects] of groups) {
    const added = await tx.objects.addFailed(trigger.seq, place, objects);
    const error = errors[place];
    if (error?.objects) errors[place] = { ...error, objects: { ...error.objects, count: error.objects.count + added } };
  }
  return errors;
}
