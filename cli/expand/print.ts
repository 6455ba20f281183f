import { once } from "node:events";
import { ListLimits } from "../../coordinator/lists/limits.js";
import { ListWalk } from "../../coordinator/lists/walk.js";
import { upstreamLists } from "../../coordinator/upstream/list-source.js";
import { ConfigError } from "../../shared/config/values.js";
import { formatUrl } from "../../shared/match/url.js";
import { SourceClient } from "../../shared/source/client.js";
import type { ListType } from "../../shared/trigger/trigger.js";
import { NO_HOST, placeOf } from "./place.js";

/** Prints URLs to stdout and faults to stderr. Gives whether there were no faults. */
export async function printExpansion(list: string, type: ListType, base: string | undefined): Promise<boolean> {
  // The requests are the user's own, so they may go wherever the user can.
  const client = new SourceClient(() => ({ allowPrivate: true }));
  const { url, source } = await placeOf(
    list,
    base,
    upstreamLists((at, headers, signal) => client.getFrom(at, [], headers, signal)),
  );
  const walk = new ListWalk(source, ListLimits.parse({}));
  const unreadable = new Set<string>();
  try {
    for await (const findings of walk.expand([{ url, type }])) {
      let lines = "";
      for (const finding of findings) {
        const href = formatUrl(finding.object.url);
        if ("error" in finding) {
          unreadable.add(href);
          console.error(
            `${href === formatUrl(url) ? list : href.replace(`http://${NO_HOST}`, "")}: ${finding.error.message}`,
          );
        } else if (finding.object.url.authority !== NO_HOST) {
          if (!unreadable.has(href)) lines += `${href}\n`;
        } else if (!finding.object.type) {
          throw new ConfigError(`${list}: it has relative URLs, so give the URL that it is published at with --base`);
        }
      }
      if (lines && !process.stdout.write(lines)) await once(process.stdout, "drain");
    }
  } finally {
    walk.stop();
    await client.close();
  }
  return unreadable.size === 0;
}
