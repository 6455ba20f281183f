const LONGEST = 2000;

export function clipped(text: string, length = LONGEST): string {
  return text.length > length ? `${text.slice(0, length)}…` : text;
}

const withoutPasswords = (text: string) => text.replace(/:\/\/[^\s/?@]*@/g, "://…@");

/** A URL as the operator may see it. A query may hold a signature. */
export function shownUrl(url: string): string {
  return withoutPasswords(clipped(url).replace(/\?.+/s, "?…"));
}

/** In a pattern or regex, only an escaped question mark begins a query. */
export function shownSearch(text: string): string {
  return withoutPasswords(clipped(text).replace(/([$\\]\?).+/s, "$1…"));
}

/** A message that may name URLs. */
export function shownMessage(message: string): string {
  return withoutPasswords(clipped(message).replace(/\?[^\s"]+?(?=[:,;]?(?:[\s"]|$))/g, "?…"));
}
