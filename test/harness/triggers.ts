export const HOST = "video.example.com";
export const MEDIA_TYPE = "application/cdni; ptype=ci-trigger.v2";

export const published = (path) => (path.startsWith("/") ? `https://${HOST}${path}` : path);

export function spec(type, value, subject = "content") {
  return { "trigger-subject": subject, "cit-spec-type": type, "cit-spec-value": value };
}

export function extension(type, value, flags = {}) {
  return { "cit-extension-type": type, "cit-extension-value": value, ...flags };
}

/** A location policy from rules such as ["allow", "countrycode", "us"]. */
export function locations(...rules) {
  const rule = ([action, type, ...values]) => ({
    action,
    footprints: [{ "footprint-type": type, "footprint-value": values }],
  });
  return extension("location-policy", { locations: rules.map(rule) });
}

/** A time policy, in seconds from now. */
export function timeWindow(start, end) {
  const sides = Object.entries({ start, end }).filter(([, seconds]) => seconds !== undefined);
  const window = Object.fromEntries(sides.map(([side, seconds]) => [side, Math.floor(Date.now() / 1000) + seconds]));
  return extension("time-policy", { "unix-time-window": window });
}

/** An execution policy; the prerequisites are triggers. */
export function execution(priority, ...prerequisites) {
  return extension("execution-policy", { priority, prerequisites: prerequisites.map(({ url }) => url) });
}

/** A trigger's JSON from a short form: `urls`, `pattern`, `regex`, and `lists` as { path: type }. */
export function triggerOf({ action = "purge", urls, pattern, regex, lists, specs = [], ...rest }) {
  const objects = Object.entries(lists ?? {}).map(([path, type]) => ({ href: published(path), type }));
  const short = [
    urls && spec("urls", { urls: urls.map(published) }),
    pattern && spec("uri-pattern-match", { pattern }),
    regex && spec("uri-regex-match", { regex }),
    lists && spec("content-objectlist", { objects }),
  ];
  return { action, specs: [...short.filter(Boolean), ...specs], ...rest };
}

export function totals(objects, bytes, nodes) {
  return { "total-objects-count": objects, "total-objects-size": bytes, "total-nodes-count": nodes };
}
