import type { WebUrl } from "../../shared/match/url.js";

export interface OpenList {
  /** Where it was finally served from. */
  url: WebUrl;
  /** Free of any content coding. */
  body: AsyncIterable<Buffer>;
}

/** Where lists are read from. Aborting the signal ends the request and its body. Throws `ListError`. */
export type ListSource = (url: WebUrl, signal: AbortSignal) => Promise<OpenList>;
