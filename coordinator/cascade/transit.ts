import type { JsonObject } from "../../shared/dialects/dialect.js";
import { extensionNamed } from "../../shared/dialects/extensions.js";
import { type EditionName, type Outgoing, writeTrigger } from "../../shared/dialects/outgoing.js";
import type { PortableExtension, PortableSpec, PortableTrigger } from "../../shared/dialects/portable.js";
import { WrittenTimePolicy } from "../../shared/dialects/time-policy.js";
import { DRY_RUN } from "../../shared/trigger/dry-run.js";
import { type Rewrites, rewriteSpec } from "./hosts.js";

/** One step of a cascade. */
export interface Hop {
  /** Our own. */
  cdnId: string;
  edition: EditionName;
  /** The tenant's. */
  hosts: readonly string[];
  rewrites: Rewrites;
}

/**
 * The transit CDN's table in CI/T §4.1.3.1. A trigger is passed on when it starts here, and ends here only after it
 * has at the dCDNs. So its priority, its prerequisites and the start of its window have been honoured for them too.
 */
function redistributed(extension: PortableExtension, edition: EditionName): PortableExtension[] {
  const { type, value, attributes } = extension;
  if (attributes.incomprehensible === true) return [extension];
  const name = extensionNamed(type)?.name;
  if (name === undefined && attributes["safe-to-redistribute"] === false)
    return [{ ...extension, attributes: { ...attributes, incomprehensible: true } }];
  // Whatever the uCDN has written, a dCDN that ignored it would do for real what is only counted here.
  if (name === DRY_RUN) return [{ ...extension, attributes: { ...attributes, "mandatory-to-enforce": true } }];
  if (name === "execution-policy") {
    // The prerequisites are URLs of our triggers, which mean nothing to a dCDN.
    const { prerequisites: _, ...rest } = value as JsonObject;
    return edition === "v2" && Object.keys(rest).length > 0 ? [{ ...extension, value: rest }] : [];
  }
  if (name === "time-policy" && edition === "rfc8007") {
    const { window } = WrittenTimePolicy.parse(value);
    if (window && window.end === undefined) return [];
  }
  return [extension];
}

const isEmpty = ({ type, value }: PortableSpec) => {
  const list = value[type === "content-objectlist" ? "objects" : type];
  return Array.isArray(list) && list.length === 0;
};

/** The trigger as a dCDN is to get it; undefined if it can match nothing there. Throws `Inexpressible`. */
export function inTransit(trigger: PortableTrigger, { cdnId, edition, hosts, rewrites }: Hop): Outgoing | undefined {
  const specs = trigger.specs.flatMap((spec) => rewriteSpec(spec, hosts, rewrites));
  if (specs.every(isEmpty)) return undefined;
  const extensions = trigger.extensions.flatMap((extension) => redistributed(extension, edition));
  return writeTrigger({ ...trigger, specs, extensions, cdnPath: [...trigger.cdnPath, cdnId] }, edition);
}
