import type { Search } from "../match/selector.js";
import type { WebUrl } from "../match/url.js";
import type { LocationPolicy } from "../policy/location.js";
import type { Window } from "../policy/time.js";

export const ACTIONS = ["preposition", "invalidate", "purge"] as const;
export type Action = (typeof ACTIONS)[number];

/** CI/T §4.1.5 */
export const STATES = ["pending", "active", "complete", "processed", "failed", "cancelling", "cancelled"] as const;
export type State = (typeof STATES)[number];

export function hasEnded(state: State): boolean {
  return state !== "pending" && state !== "active" && state !== "cancelling";
}

export const LIST_TYPES = ["hls", "dash", "mss", "json", "text"] as const;
export type ListType = (typeof LIST_TYPES)[number];

/** One object, or a list of them (CI/T §4.4.2). */
export interface ContentObject {
  url: WebUrl;
  /** Absent for a single object. */
  type?: ListType;
  size?: number;
  labels?: string[];
}

/** Objects by their URLs. */
export type UrlSpec = { kind: "objects"; objects: ContentObject[] } | { kind: "search"; search: Search };

export type Spec = UrlSpec | { kind: "ccids"; ccids: string[] } | { kind: "metadata"; of: UrlSpec };

/** What a uCDN asks for. The specs are in the order in which errors refer to them. */
export interface TriggerRequest {
  action: Action;
  /** `field` is where the spec stands in the body, for errors to name. */
  specs: (Spec & { field: string })[];
  /** Whether the URLs of its content are cache keys (CI/T §4.4.1.2). */
  private?: boolean;
  /** A node runs the trigger only if each of these allows it. */
  locations: LocationPolicy[];
  /** `extension` is the place of the extension that it comes from, for errors to refer to. */
  time?: { window: Window; local?: Window; extension: number };
  /** The prerequisites are URLs of triggers. */
  execution?: { priority: number; prerequisites: string[]; extension: number };
  cdnPath: string[];
  /** What it would hit is to be counted, and nothing changed. */
  dryRun?: boolean;
  /** It is only to be passed on to dCDNs, and not run here. */
  relayOnly?: boolean;
}
