import { removeDotSegments } from "../match/url.js";
import { allows, type Location } from "../policy/location.js";
import { hasClosed, hasOpened } from "../policy/time.js";
import { type Resolved, type Rules, resolve } from "./rules.js";

/** A request for content, as far as the access rules see it. */
export interface Viewer {
  location: Location;
  /** RFC 8006 registers one name for each scheme, so all versions of HTTP go by it. */
  protocol: "http/1.1" | "https/1.1";
}

/** `unavailable`: the viewer is not at fault, and may be served once the metadata can be read or enforced. */
export type Access = { allowed: true } | { allowed: false; reason: string; unavailable: boolean };

function accessBy(metadata: Resolved, { location, protocol }: Viewer, now: number): Access {
  const { fault, unenforceable, locations, times, protocols } = metadata;
  const denied = (reason: string, unavailable = false): Access => ({ allowed: false, reason, unavailable });
  // The cause of a fault names the uCDN's servers, which are no viewer's business.
  if (fault) return denied(`its metadata ${fault.missing ? "cannot be read" : "is stale"}`, true);
  if (unenforceable) return denied(unenforceable);
  if (locations && !allows(locations, location)) return denied("MI.LocationACL denies this location");
  const byTime = times?.find(({ windows }) => windows.some((one) => hasOpened(one, now) && !hasClosed(one, now)));
  if (times && byTime?.action !== "allow") return denied("MI.TimeWindowACL denies this time");
  const byProtocol = protocols?.find((rule) => rule.protocols.includes(protocol));
  if (protocols && byProtocol?.action !== "allow") return denied(`MI.ProtocolACL denies ${protocol}`);
  return { allowed: true };
}

/**
 * Whether a normalised path may be served (RFC 8006 §3.2, §4.2.2 to §4.2.5, §6.2). Many origins read "//" and "%2F" as
 * "/", so a path must be allowed under that reading too.
 */
export function accessTo(rules: Rules, path: string, viewer: Viewer, now: number): Access {
  const access = accessBy(resolve(rules, path), viewer, now);
  const merged = removeDotSegments(path.replace(/(?:\/|%2F)+/g, "/"));
  return access.allowed && merged !== path ? accessBy(resolve(rules, merged), viewer, now) : access;
}
