import { type Query, withQuery } from "./client.js";

/** What is being looked at. It is all in the URL's fragment, so a view can be bookmarked and Back works. */
export interface Place {
  path: string;
  query: Record<string, string | undefined>;
}

export function here(): Place {
  const [path, query] = location.hash.slice(1).split("?");
  return { path: path || "/", query: Object.fromEntries(new URLSearchParams(query)) };
}

export function linkTo(path: string, query: Query = {}): string {
  return `#${withQuery(path, query)}`;
}
