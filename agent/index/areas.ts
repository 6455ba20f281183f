import { plan } from "../../shared/match/plan.js";
import type { Area } from "../caches/cache.js";
import type { Removing } from "./recent.js";

/** Areas that cover all that a removal matches: its URLs, its literal prefixes, and otherwise whole hosts. */
export function areasOf({ selectors, hosts }: Removing): Area[] {
  return plan(selectors, hosts).flatMap((step): Area[] => {
    if (step.kind === "exact") return step.keys.map(({ host, path, query }) => ({ host, target: path + query }));
    if (step.kind === "paths") return step.paths.map((path) => ({ host: step.host, prefix: path.toLowerCase() }));
    return [{ host: step.host, prefix: "prefix" in step ? step.prefix : "/" }];
  });
}
