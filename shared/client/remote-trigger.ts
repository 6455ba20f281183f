import type { JsonObject } from "../dialects/dialect.js";
import { listAt } from "../dialects/outgoing.js";
import { SAMPLE_SIZE } from "../trigger/dry-run.js";
import { STATES, type State } from "../trigger/trigger.js";
import { oneLine } from "./error.js";
import type { Answer } from "./transport.js";

export interface RemoteError {
  /** In lower case, such as `econtent`. */
  code: string;
  description?: string;
  /** The CDN where it occurred. */
  cdnId?: string;
  /** The error as the server wrote it. */
  document: JsonObject;
}

/** A trigger on a server, alike in every edition. */
export interface RemoteTrigger {
  url: string;
  state: State;
  reason?: string;
  /** Each is absent if the server does not give it. */
  totals: { objects?: number; bytes?: number; nodes?: number };
  /** An estimate, while it is active on a server that gives one. */
  percent?: number;
  /** Of a dry run: some of the URLs that it would hit. */
  sample?: string[];
  errors: RemoteError[];
  /** The trigger as the server wrote it. */
  document: JsonObject;
}

export const textOf = (value: unknown) => (typeof value === "string" && oneLine(value)) || undefined;

const countOf = (value: unknown) =>
  typeof value === "number" && Number.isSafeInteger(value) && value >= 0 ? value : undefined;

/** RFC 8007 has "canceled" and "canceling", which its errata correct. */
const wordOf = (value: unknown) =>
  textOf(value)
    ?.toLowerCase()
    .replace(/cancel(?=ed|ing)/, "cancell");

export function objectsAt(object: JsonObject, name: string): JsonObject[] {
  return listAt(object, name).filter((item): item is JsonObject => typeof item === "object" && item !== null);
}

/** Undefined if the answer holds no trigger. `censor` is applied to the server's prose. */
export function triggerIn(
  { json: document, header }: Answer,
  url: string,
  censor: (text: string) => string,
): RemoteTrigger | undefined {
  if (!document) return undefined;
  // Either name may also be that of an unknown attribute, which the server has kept.
  const isOlder = !/ci-trigger\.v2/i.test(header("content-type") ?? "") && (document.trigger || document["trigger.v2"]);
  const written = wordOf(isOlder ? document.status : (document.state ?? document.status));
  const state = STATES.find((known) => known === written);
  const prose = (value: unknown) => textOf(typeof value === "string" && censor(value));
  const sample = document["dry-run-sample"];
  const errorsKey = "errors" in document && !(isOlder && document["trigger.v2"]) ? "errors" : "errors.v2";
  return (
    state && {
      url,
      state,
      reason: prose(document["state-reason"]),
      totals: {
        objects: countOf(document["total-objects-count"]),
        bytes: countOf(document["total-objects-size"]),
        nodes: countOf(document["total-nodes-count"]),
      },
      percent: countOf(document["percent-complete"]),
      sample: Array.isArray(sample) ? sample.slice(0, SAMPLE_SIZE).flatMap((one) => textOf(one) ?? []) : undefined,
      errors: objectsAt(document, errorsKey).map((error) => ({
        code: wordOf(error.error) ?? "ecdn",
        description: prose(error.description),
        cdnId: textOf(error["cdn-id"] ?? error.cdn),
        document: error,
      })),
      document,
    }
  );
}
