import { open, stat } from "node:fs/promises";
import { basename, dirname, posix, resolve } from "node:path";
import { unescape as decodePath } from "node:querystring";
import type { ListSource } from "../../coordinator/lists/source.js";
import { gunzipIfNeeded } from "../../coordinator/upstream/list-source.js";
import { ConfigError } from "../../shared/config/values.js";
import { messageOf } from "../../shared/errors.js";
import { formatUrl, parseUrl, resolveUrl, type WebUrl } from "../../shared/match/url.js";

/** Stands in for the host of a file that has no `--base`. */
export const NO_HOST = "file.invalid";

export interface Place {
  /** The URL that the list is published at. */
  url: WebUrl;
  source: ListSource;
}

function urlArgument(text: string, name: string): WebUrl {
  try {
    return parseUrl(text);
  } catch (error) {
    throw new ConfigError(`${name}: ${messageOf(error)}`);
  }
}

function publishedAt(base: string, name: string): WebUrl {
  const url = urlArgument(base, "--base");
  return url.path.endsWith("/") ? { ...url, path: url.path + name } : url;
}

/** The path from one URL's folder to another URL on the same host. */
function pathBetween(from: WebUrl, to: WebUrl): string | undefined {
  return from.authority === to.authority ? posix.relative(posix.dirname(from.path), to.path) : undefined;
}

function remotePlace(actual: WebUrl, base: string | undefined, network: ListSource): Place {
  if (base === undefined) return { url: actual, source: network };
  const url = publishedAt(base, posix.basename(actual.path));
  const source: ListSource = async (wanted, signal) => {
    const path = pathBetween(url, wanted);
    if (path === undefined) return network(wanted, signal);
    const beside = formatUrl(wanted) === formatUrl(url) ? actual : resolveUrl(`./${path}${wanted.query}`, actual);
    return { ...(await network(beside ?? wanted, signal)), url: wanted };
  };
  return { url, source };
}

async function localPlace(file: string, base: string | undefined, network: ListSource): Promise<Place> {
  const found = file === "-" || (await stat(file).catch(() => undefined));
  if (!found) throw new ConfigError(`${file}: there is no such file`);
  const folder = dirname(resolve(file));
  const name = basename(file).replace(/[%?#]/g, encodeURIComponent);
  const url = publishedAt(
    base ?? `http://${NO_HOST}${posix.join(encodeURI(folder).replace(/[?#]/g, encodeURIComponent), "/")}`,
    name,
  );
  const listUrl = parseUrl(formatUrl(url));

  const source: ListSource = async (wanted, signal) => {
    const isList = formatUrl(wanted) === formatUrl(listUrl);
    if (isList && file === "-") return { url: wanted, body: gunzipIfNeeded(process.stdin) };
    const beside = pathBetween(listUrl, wanted);
    const path = isList ? file : beside && resolve(folder, decodePath(beside));
    const isLocal =
      isList || wanted.authority === NO_HOST || (path && (await stat(path).catch(() => undefined))?.isFile());
    if (!path || !isLocal) return network(wanted, signal);
    return { url: wanted, body: gunzipIfNeeded((await open(path)).createReadStream({ signal }).on("error", () => {})) };
  };
  return { url: listUrl, source };
}

/** Where a list is read from. The lists that it names on its own host are looked for beside it. */
export async function placeOf(list: string, base: string | undefined, network: ListSource): Promise<Place> {
  return /^https?:/i.test(list)
    ? remotePlace(urlArgument(list, "the list"), base, network)
    : localPlace(list, base, network);
}
