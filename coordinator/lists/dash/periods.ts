import { badAttribute, childrenNamed, type Element } from "../xml.js";

/** Presentation times are whole picoseconds, so that an exact multiple of a segment's length stays exact. */
export const SECOND = 10n ** 12n;

export interface Period {
  element: Element;
  /** Undefined where it has no end, or none is given. */
  duration: bigint | undefined;
  /** For a dynamic MPD: how far into the period the clock is, and for how long segments stay available. */
  live: { elapsed: bigint; depth: bigint | undefined; isLast: boolean } | undefined;
}

export function seconds(decimal: string): bigint {
  const [whole, fraction = ""] = decimal.split(/[.,]/);
  return BigInt(whole || 0) * SECOND + BigInt(fraction.padEnd(12, "0").slice(0, 12));
}

const AMOUNT = "(\\d{1,20}(?:[.,]\\d*)?|\\.\\d+)";
const parts = (units: string) => [...units].map((unit) => `(?:${AMOUNT}${unit})?`).join("");
const DURATION = new RegExp(`^P(?=.)${parts("YMWD")}(?:T${parts("HMS")})?$`, "i");
const DAY = 86_400n;
const UNITS = [365n * DAY, 30n * DAY, 7n * DAY, DAY, 3600n, 60n, 1n];

export function duration(element: Element | undefined, name: string): bigint | undefined {
  const text = element?.attributes.get(name);
  if (!element || !text) return undefined;
  const amounts = DURATION.exec(text);
  if (!amounts) throw badAttribute(element, name, "a duration such as PT1M30S");
  return UNITS.reduce((sum, unit, place) => sum + unit * seconds(amounts[place + 1] ?? "0"), 0n);
}

function sinceAvailabilityStart(mpd: Element, now: number): bigint {
  const text = mpd.attributes.get("availabilityStartTime") ?? "";
  const start = Date.parse(/(?:Z|[+-]\d\d:?\d\d)$/i.test(text) ? text : `${text}Z`);
  if (Number.isNaN(start)) throw badAttribute(mpd, "availabilityStartTime", "a date and time");
  return (BigInt(Math.floor(now - start)) * SECOND) / 1000n;
}

/** ISO/IEC 23009-1 §5.3.2.1. The periods of a dynamic MPD that have not begun are left out. */
export function periodsOf(mpd: Element, now: number): Period[] {
  const elements = childrenNamed(mpd, "Period");
  const clock =
    mpd.attributes.get("type") === "dynamic" && mpd.attributes.has("availabilityStartTime")
      ? sinceAvailabilityStart(mpd, now)
      : undefined;
  const depth = duration(mpd, "timeShiftBufferDepth");
  let previousEnd: bigint | undefined = 0n;

  return elements.flatMap((element, place): Period[] => {
    const next = elements[place + 1];
    const start = duration(element, "start") ?? previousEnd;
    const end = next ? duration(next, "start") : duration(mpd, "mediaPresentationDuration");
    const stated = duration(element, "duration");
    // Where the starts and the end contradict each other, the files that the period lists are still there.
    const length = stated ?? (start === undefined || end === undefined || end <= start ? undefined : end - start);
    previousEnd = start === undefined || length === undefined ? undefined : start + length;
    if (stated === 0n) return [];
    if (clock === undefined) return [{ element, duration: length, live: undefined }];
    if (start === undefined || start > clock) return [];
    const isLast = !next || (end ?? previousEnd ?? clock + 1n) > clock;
    return [{ element, duration: length, live: { elapsed: clock - start, depth, isLast } }];
  });
}
