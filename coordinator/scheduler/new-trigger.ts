import { NO_TOTALS } from "../fleet/tally.js";
import type { NewTrigger } from "../store/trigger.js";
import { UNSCHEDULED } from "./schedule.js";

/** A pending trigger for which nothing has been done yet. */
export function newTrigger(given: Pick<NewTrigger, "tenant" | "dialect" | "action" | "labels">): NewTrigger {
  const now = Date.now();
  return {
    state: "pending",
    ...given,
    ctime: now,
    mtime: now,
    schedule: UNSCHEDULED,
    deleted: false,
    expansion: "none",
    lastPosition: 0,
    withdrawn: false,
    totals: NO_TOTALS,
    errors: [],
  };
}
