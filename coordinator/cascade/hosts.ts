import { Inexpressible, listAt } from "../../shared/dialects/outgoing.js";
import { escapeRegex, type PortableSpec } from "../../shared/dialects/portable.js";
import { quote } from "../../shared/errors.js";
import { ANY, ONE, parsePattern, restsOnHost } from "../../shared/match/pattern.js";
import { seesWholeUrl } from "../../shared/match/selector.js";
import { normaliseHost } from "../../shared/match/url.js";

/** Our hosts, and the names that a dCDN knows them by. */
export type Rewrites = ReadonlyMap<string, string>;

/** Only the host changes, so the rest keeps its spelling. */
export function rewriteUrl(url: string, rewrites: Rewrites): string {
  if (rewrites.size === 0) return url;
  return url.replace(/^(\s*(?:[^/]*:\/\/)?)([^/?#]+?)(?=\$\?|[/?#]|\s*$)/, (whole, scheme: string, host: string) => {
    const renamed = rewrites.get(normaliseHost(host) ?? "");
    return renamed ? scheme + renamed : whole;
  });
}

/** A path starts with a slash, which a leading star either swallows or stands before. */
function anchored(rest: string): string[] {
  if (rest.startsWith("/")) return [rest];
  const after = rest.replace(new RegExp(`^${ANY}+`), "");
  return after.startsWith("/") ? [after, `/${ANY}${after}`] : [`/${ANY}${after}`];
}

/**
 * A pattern that names no single host is spelt out for each of the tenant's, if some have other names at the dCDN.
 * One that is only a path always is, since CI/T itself matches whole URLs.
 */
function rewritePattern(written: string, hosts: readonly string[], rewrites: Rewrites): string[] {
  const pattern = parsePattern(written);
  if (pattern.host) return [rewriteUrl(written, rewrites)];
  if (pattern.from !== "path" && rewrites.size === 0) return [written];
  const spell = (path: string) => path.replace(/[$*?]/g, "$$$&").replaceAll(ANY, "*").replaceAll(ONE, "?");
  const patterns = hosts.flatMap((host) =>
    restsOnHost(pattern, host)
      .flatMap(anchored)
      .map((path) => `https://${rewrites.get(host) ?? host}${spell(path)}`),
  );
  return [...new Set(patterns)];
}

const ON_ONE_HOST = /^(\^?(?:https?\??)?:\\?\/\\?\/)((?:[\w:-]|\\?\.)+)(\\?\/(?![*?{]).*)$/s;

function hasOuterAlternatives(regex: string): boolean {
  let depth = 0;
  for (const char of regex.replace(/\\.|\[\^?\]?(?:\[:\w+:\]|[^\]])*\]/gs, "")) {
    depth += Number(char === "(") - Number(char === ")");
    if (char === "|" && depth === 0) return true;
  }
  return false;
}

function rewriteRegex(regex: string, place: number, hosts: readonly string[], rewrites: Rewrites): string {
  if (rewrites.size === 0 || !seesWholeUrl(regex, hosts)) return regex;
  const [, scheme, written = "", rest = ""] = ON_ONE_HOST.exec(regex) ?? [];
  const host = written.replaceAll("\\", "").toLowerCase();
  if (!hosts.includes(host) || hasOuterAlternatives(rest)) {
    const cause = `its hosts have other names, and the regex ${quote(regex)} cannot be rewritten for them; match the path alone, or begin with one host, as in "^https?://HOST/"`;
    throw new Inexpressible("espec", cause, { spec: place });
  }
  const renamed = rewrites.get(host);
  return renamed ? scheme + escapeRegex(renamed) + rest : regex;
}

/** The specs that mean at a dCDN what this one means here (CI/T §4.1.2). Throws `Inexpressible`. */
export function rewriteSpec(spec: PortableSpec, hosts: readonly string[], rewrites: Rewrites): PortableSpec[] {
  if (spec.subject !== "content") return [spec];
  const { type, value, place } = spec;
  const changed = (part: object) => ({ ...spec, value: { ...value, ...part } });
  const url = (written: unknown) => rewriteUrl(String(written), rewrites);
  switch (type) {
    case "urls":
      return [changed({ urls: listAt(value, "urls").map(url) })];
    case "content-objectlist": {
      const objects = listAt(value, "objects") as { href: unknown }[];
      return [changed({ objects: objects.map((object) => ({ ...object, href: url(object.href) })) })];
    }
    case "uri-pattern-match":
      return rewritePattern(String(value.pattern), hosts, rewrites).map((pattern) => changed({ pattern }));
    case "uri-regex-match":
      return [changed({ regex: rewriteRegex(String(value.regex), place, hosts, rewrites) })];
    default:
      return [spec];
  }
}
