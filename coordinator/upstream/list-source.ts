import { pipeline, Readable } from "node:stream";
import { createBrotliDecompress, createGunzip, createInflate } from "node:zlib";
import { quote } from "../../shared/errors.js";
import { formatUrl, resolveUrl, type WebUrl } from "../../shared/match/url.js";
import { discard, type SourceClient, type SourceResponse } from "../../shared/source/client.js";
import { ListError } from "../lists/format.js";
import type { ListSource } from "../lists/source.js";

const MOST_REDIRECTS = 10;
const REDIRECTS = [301, 302, 303, 307, 308];

const DECODERS = new Map([
  ["gzip", createGunzip],
  ["x-gzip", createGunzip],
  ["deflate", createInflate],
  ["br", createBrotliDecompress],
]);

/** Which source to ask for a published URL. */
export interface Route {
  /** Undefined for the URL's own host. Throws `ListError` if the URL may not be fetched. */
  originOf(url: WebUrl): string | undefined;
}

function decoded(response: SourceResponse): Readable {
  const codings =
    String(response.headers["content-encoding"] ?? "")
      .toLowerCase()
      .match(/[^\s,]+/g) ?? [];
  let body: Readable = response.body.on("error", () => {});
  for (const coding of codings.filter((name) => name !== "identity").toReversed()) {
    const decoder = DECODERS.get(coding);
    if (!decoder || codings.length > 3)
      throw new ListError(`its Content-Encoding ${quote(codings.join(", "))} is not supported`);
    body = pipeline(body, decoder({ chunkSize: 65_536 }), () => {});
  }
  return body;
}

/** A list that was saved as a .gz file is served with no Content-Encoding. */
export async function* gunzipIfNeeded(body: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const chunks = body[Symbol.asyncIterator]();
  const first = await chunks.next();
  if (first.done) return;
  async function* all() {
    yield first.value;
    yield* { [Symbol.asyncIterator]: () => chunks };
  }
  const isGzip = first.value.toString("hex", 0, 2) === "1f8b";
  yield* isGzip ? pipeline(Readable.from(all()), createGunzip({ chunkSize: 65_536 }), () => {}) : all();
}

/** A source that redirects to its own name means the published host. */
function asPublished(target: WebUrl, from: WebUrl, origin: string | undefined): WebUrl {
  const rest = origin && formatUrl(target).startsWith(`${origin}/`) && formatUrl(target).slice(origin.length);
  return (rest && resolveUrl(`${from.scheme}://${from.authority}${rest}`)) || target;
}

/** Reads lists afresh from their sources, and never from our own caches. */
export function upstreamLists(client: SourceClient, route: Route): ListSource {
  return async (first, signal) => {
    let url = first;
    for (let redirects = 0; redirects <= MOST_REDIRECTS; redirects++) {
      const origin = route.originOf(url);
      const response = await client.get(
        url,
        origin,
        { "accept-encoding": "gzip, br", "cache-control": "no-cache" },
        signal,
      );
      const { statusCode, headers } = response;
      if (statusCode === 200) return { url, body: gunzipIfNeeded(decoded(response)) };
      discard(response);
      const location = REDIRECTS.includes(statusCode) && [headers.location].flat()[0];
      if (!location) throw new ListError(`it could not be fetched: the answer was HTTP ${statusCode}`);
      const target = resolveUrl(location, url);
      if (!target) throw new ListError(`it redirects to ${quote(location)}, which is not an http or https URL`);
      url = asPublished(target, url, origin);
    }
    throw new ListError(`it redirects more than ${MOST_REDIRECTS} times`);
  };
}
