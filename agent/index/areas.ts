import { plan } from "../../shared/match/plan.js";
import type { Area } from "../caches/cache.js";
import type { Removing } from "./recent.js";

/** Areas that cover all that a removal matches: its URLs, its literal prefixes, and otherwise whole hosts. */
export function areasOf({ selectors, hosts }: Removing): Area[] {
  return plan(selectors, hosts).flatMap((step): Area[] => {
    if (step.kind === "exact") return step.keys.map(({ host, path, query }) => ({ host, target: path + query }));
    return [{ host: step.host, prefix: step.kind === "range" ? step.prefix : "/" }];
  });
}
