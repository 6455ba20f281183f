import { quote } from "../../shared/errors.js";
import { parseUrl, resolveUrl, UrlError, type WebUrl } from "../../shared/match/url.js";

/** The longest line of a text list, or entry of a JSON list. */
export const LONGEST_ENTRY = 65_536;

/**
 * A URL in a text or JSON list: absolute, or a path that starts with "/", "./" or "../". Anything else is more likely
 * a mistake than a relative URL, and taking it for one would purge nothing without a word. Throws `UrlError`.
 */
export function entryUrl(text: string, list: WebUrl | undefined): WebUrl {
  if (/\t|\s["']?https?:\/\/|^[^?]*[,;]"?https?:\/\//i.test(text))
    throw new UrlError(`${quote(text)} holds more than one URL or column`);
  return (list && /^\.{0,2}\//.test(text) && resolveUrl(text, list)) || parseUrl(text);
}
