import type { Dialect } from "./dialect.js";
import { v2 } from "./v2.js";

/** By the names under which triggers are stored. */
export const DIALECTS = { v2 } satisfies Record<string, Dialect>;
export type DialectName = keyof typeof DIALECTS;
