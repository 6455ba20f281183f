import { ListError } from "../format.js";
import { badAttribute, childrenNamed, type Element, integer } from "../xml.js";
import type { Addressing } from "./addressing.js";
import { duration as durationIn, type Period, SECOND, seconds } from "./periods.js";

/** Consecutive segments of one length. Times are in the timescale's ticks. */
export interface Run {
  number: bigint;
  time: bigint;
  duration: bigint;
  count: bigint;
  /** How many files each segment has, told apart by `$SubNumber$`. */
  parts: bigint;
}

const least = (a: bigint, b: bigint) => (a < b ? a : b);
const floorOrZero = (a: bigint, b: bigint) => (a > 0n ? a / b : 0n);
const ceilingOrZero = (a: bigint, b: bigint) => floorOrZero(a + b - 1n, b);

/** Where the period ends and what is available, in ticks multiplied by `SECOND`, so that nothing is rounded. */
interface Bounds {
  end?: bigint;
  /** A live segment is available from when it has ended ... */
  newest?: bigint;
  /** ... until the time-shift buffer and its own length have passed (ISO/IEC 23009-1 §5.3.9.5.3). */
  oldest?: bigint;
}

function boundsOf(addressing: Addressing, { duration, live }: Period, scale: bigint): Bounds {
  const timescale = (addressing.integer("timescale") || 1n) * scale;
  const offset = (addressing.integer("presentationTimeOffset") ?? 0n) * SECOND * scale;
  const at = (time: bigint) => offset + time * timescale;
  const holders = (name: string) => [addressing.holder(name), ...addressing.baseUrls.toReversed()];
  const early = holders("availabilityTimeOffset")
    .map((one) => seconds(/^\d{1,9}(?:\.\d+)?$/.exec(one?.attributes.get("availabilityTimeOffset") ?? "")?.[0] ?? "0"))
    .reduce((sum, one) => sum + one);
  const [depth = live?.depth] = holders("timeShiftBufferDepth").flatMap(
    (one) => durationIn(one, "timeShiftBufferDepth") ?? [],
  );
  return {
    end: duration === undefined ? undefined : at(duration),
    newest: live && at(live.elapsed + early),
    oldest: live && depth !== undefined ? at(live.elapsed - depth) : undefined,
  };
}

/** The steps of a timeline, with any `Pattern` of them written out. */
function stepsOf(listed: Element): Element[] {
  return listed.children.flatMap((child) => {
    if (child.name !== "Pattern") return child.name === "S" ? [child] : [];
    const [first, ...rest] = childrenNamed(child, "S");
    if (!first) throw new ListError("a Pattern of P elements is not supported", child.line);
    const repeats = integer(child, "r") ?? 0n;
    if (repeats < 0n || repeats * BigInt(rest.length + 1) > 1_000_000n)
      throw badAttribute(child, "r", "a count that makes at most a million steps");
    const start = child.attributes.get("t");
    const opening = start ? { ...first, attributes: new Map([...first.attributes, ["t", start]]) } : first;
    return [opening, ...rest].concat(Array.from({ length: Number(repeats) }, () => [first, ...rest]).flat());
  });
}

/** The number of segments in a run that goes on to the end of its period. */
function countToEnd(run: Omit<Run, "count">, bounds: Bounds, endNumber: bigint | undefined, element: Element): bigint {
  const end = bounds.end ?? bounds.newest;
  if (endNumber !== undefined && end === undefined) return endNumber - run.number + 1n;
  if (end !== undefined) return ceilingOrZero(end - run.time * SECOND, run.duration * SECOND);
  throw new ListError("the segments cannot be counted: neither the Period nor the MPD has a duration", element.line);
}

function positive(element: Element, name: string): bigint {
  const value = integer(element, name);
  if (value === undefined || value <= 0n) throw badAttribute(element, name, "a number above 0");
  return value;
}

function timeline(steps: Element[], startNumber: bigint, bounds: Bounds, endNumber: bigint | undefined): Run[] {
  let [time, number] = [0n, startNumber];
  return steps.map((step, place) => {
    const repeats = integer(step, "r") ?? 0n;
    const duration = repeats === 0n && integer(step, "d") === 0n ? 0n : positive(step, "d");
    const parts = step.attributes.has("k") ? positive(step, "k") : 1n;
    const run = { number: integer(step, "n") ?? number, time: integer(step, "t") ?? time, duration, parts };
    let count = repeats + 1n;
    if (repeats < 0n) {
      const until = integer(steps[place + 1], "t");
      count =
        until === undefined ? countToEnd(run, bounds, endNumber, step) : ceilingOrZero(until - run.time, duration);
    }
    [time, number] = [run.time + count * duration, run.number + count];
    return { ...run, count };
  });
}

function upTo(run: Run, { newest }: Bounds, endNumber: bigint | undefined): Run {
  let { count } = run;
  if (endNumber !== undefined) count = least(count, endNumber - run.number + 1n);
  if (newest !== undefined && run.duration > 0n)
    count = least(count, floorOrZero(newest - run.time * SECOND, run.duration * SECOND));
  return { ...run, count };
}

function unexpired(run: Run, { oldest }: Bounds): Run {
  if (oldest === undefined || run.duration === 0n) return run;
  const gone = ceilingOrZero(oldest - (run.time + 2n * run.duration) * SECOND, run.duration * SECOND);
  return { ...run, number: run.number + gone, time: run.time + gone * run.duration, count: run.count - gone };
}

/** The segments of a SegmentTemplate that are available now. */
export function runsOf(addressing: Addressing, period: Period): Run[] {
  const number = addressing.integer("startNumber") ?? 1n;
  const endNumber = addressing.integer("endNumber");
  const time = (addressing.integer("presentationTimeOffset") ?? 0n) + (addressing.integer("eptDelta") ?? 0n);
  const holder = addressing.holder("SegmentTimeline", "duration");
  if (!holder) return [{ number, time, duration: 0n, count: 1n, parts: 1n }];

  const [listed] = childrenNamed(holder, "SegmentTimeline");
  // Players take a duration such as 2.5, which can only go with numbered segments; so the ticks are made finer.
  const fractional = listed ? undefined : /^\d{1,12}\.\d*[1-9]\d*$/.exec(holder.attributes.get("duration") ?? "")?.[0];
  const scale = fractional ? SECOND : 1n;
  const bounds = boundsOf(addressing, period, scale);
  const endless = () => {
    const duration = (fractional && seconds(fractional)) || positive(holder, "duration");
    const parts = addressing.integer("k") ? positive(addressing.holder("k") ?? holder, "k") : 1n;
    const run = { number, time: time * scale, duration, parts };
    return [{ ...run, count: countToEnd(run, bounds, endNumber, holder) }];
  };
  const declared = listed ? timeline(stepsOf(listed), number, bounds, endNumber) : endless();
  const begun = declared.map((run) => upTo(run, bounds, endNumber)).filter(({ count }) => count > 0n);
  const available = begun.map((run) => unexpired(run, bounds)).filter(({ count }) => count > 0n);
  // A packager that still lists its last timeline after it has all expired, as when an event is over, still has the files.
  return listed && available.length === 0 && period.live?.isLast ? begun : available;
}
