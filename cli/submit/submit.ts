import type { TriggerClient } from "../../shared/client/client.js";
import { hasStatus } from "../../shared/client/error.js";
import type { RemoteTrigger } from "../../shared/client/remote-trigger.js";
import { ConfigError } from "../../shared/config/values.js";
import { Label } from "../../shared/dialects/content-object.js";
import type { JsonObject } from "../../shared/dialects/dialect.js";
import { messageOf, quote } from "../../shared/errors.js";
import { DRY_RUN } from "../../shared/trigger/dry-run.js";
import type { Action } from "../../shared/trigger/trigger.js";
import { print, printJson, tell } from "../client/output.js";
import { follow } from "../client/progress.js";
import { hasFailed, jsonOf, report, tellErrors } from "../client/report.js";
import { urlsOf, withClient } from "../client/session.js";
import type { SubmitFlags } from "./command.js";
import { executionPolicy, extension, locationPolicy, timePolicy } from "./policies.js";
import { specsOf } from "./targets.js";

function checkLabels(labels: string[] = []): void {
  for (const label of labels) {
    const [fault] = Label.safeParse(label).error?.issues ?? [];
    if (fault) throw new ConfigError(`--label: ${quote(label)} ${fault.message}`);
  }
}

/** Many CDNs read a star in a purge's URL as a wildcard. Here such a purge succeeds, and leaves the objects in place. */
function warnOfStars(urls: string[]): void {
  const starred = urls.find((url) => url.includes("*"));
  if (starred) tell(`warning: ${quote(starred)} names one object; for * as a wildcard, use --pattern`);
}

function create(client: TriggerClient, trigger: JsonObject): Promise<RemoteTrigger> {
  return client.create(trigger).catch((error: unknown) => {
    if (!hasStatus(error, 413)) throw error;
    throw new Error(`${messageOf(error)} (nothing was done; send the list in parts, or publish it and use --list)`);
  });
}

export function submit(action: Action, urls: string[], flags: SubmitFlags): Promise<void> {
  const { label: labels, dryRun, json } = flags;
  checkLabels(labels);
  const [where, when] = [locationPolicy(flags), timePolicy(flags)];
  return withClient(flags, async (client) => {
    const specs = await specsOf(urls, flags);
    if (action !== "preposition") warnOfStars(urls);
    const order = executionPolicy(flags.priority, flags.after && (await urlsOf(client, flags.after)));
    // A dry run that stood in the queue would hold back real triggers of a lower priority.
    const extensions = [...where, ...(dryRun ? [extension(DRY_RUN, {})] : [...when, ...order])];
    let trigger = await create(client, {
      action,
      specs,
      ...(extensions.length > 0 && { extensions }),
      ...(labels && { labels }),
    });
    if (!json) print(trigger.url);
    if (flags.wait || dryRun) {
      trigger = await follow(client, trigger);
      report(trigger, json);
    } else {
      if (json) printJson(jsonOf(trigger));
      if (trigger.errors.length > 0) tellErrors(trigger);
      else tell([trigger.state, trigger.reason].filter(Boolean).join(": "));
    }
    if (hasFailed(trigger)) process.exitCode = 1;
  });
}
