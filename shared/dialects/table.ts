import type { Dialect } from "./dialect.js";
import { draft03 } from "./draft03.js";
import { draft09 } from "./draft09.js";
import { rfc8007 } from "./rfc8007.js";
import { v2 } from "./v2.js";

const editions = { v2, rfc8007, draft09, draft03 };
export type DialectName = keyof typeof editions;

/** By the names under which triggers are stored. The first of each endpoint is its own edition. */
export const DIALECTS: Record<DialectName, Dialect> = editions;

export function dialectsAt(endpoint: Dialect["endpoint"]): [DialectName, Dialect][] {
  return (Object.entries(DIALECTS) as [DialectName, Dialect][]).filter(([, dialect]) => dialect.endpoint === endpoint);
}
