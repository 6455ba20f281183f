import { wildcardText } from "../match/glob.js";
import type { ObjectKey } from "../match/url.js";
import type { Properties } from "./rules.js";

/** The parameters that count, in the order and the spelling of the list. */
export function keyQuery(query: string, cache: Properties["cache"]): string {
  if (!cache?.includeQuery) return query;
  const parameters = query.slice(1).split("&");
  const kept = cache.includeQuery.flatMap((name) =>
    parameters
      .filter((parameter) => parameter.split("=", 1)[0]?.toLowerCase() === name.toLowerCase())
      .map((parameter) => name + parameter.slice(name.length)),
  );
  return kept.length > 0 ? `?${kept.join("&")}` : "";
}

/** RFC 8006 §4.2.6. A path that the pattern does not match is kept whole. */
export function cacheKeyOf({ host, path, query }: ObjectKey, cache: Properties["cache"]): ObjectKey {
  const kept = (cache?.excludePath === undefined ? undefined : wildcardText(cache.excludePath, path, false)) ?? path;
  return { host, path: kept.startsWith("/") ? kept : `/${kept}`, query: keyQuery(query, cache) };
}
