import { z } from "zod";
import { formatKey, keyOf, parseUrl } from "../match/url.js";
import { describeError, type ErrorCode, type TriggerError } from "../trigger/error.js";
import { type Spec, STATES, type State } from "../trigger/trigger.js";
import { AbsoluteUrl } from "./content-object.js";
import {
  type Dialect,
  type JsonObject,
  PROGRESS,
  parseBody,
  type Shown,
  showProgress,
  withoutStatus,
} from "./dialect.js";
import type { GenericExtension } from "./extensions.js";
import { readRequest } from "./request.js";
import type { GenericSpec } from "./specs.js";

/** What the editions before the 2nd have in common: a command that holds a trigger, with its targets listed by property. */

/** A spec of the 2nd edition, and the items of the property that it was made from. */
type Translated = Omit<GenericSpec, "subject" | "at"> & { items: unknown[]; place?: number };

/** Turns the items of one property into specs. `command` is the whole body. */
export type Target = (items: unknown[], command: JsonObject) => Translated[];

const UrlList = z
  .array(AbsoluteUrl)
  .transform((urls): Spec => ({ kind: "objects", objects: urls.map((url) => ({ url })) }));

/** `urls` are the items made absolute. */
export function asUrlsSpec(items: unknown[], urls: unknown[]): Translated[] {
  return [{ type: "urls", value: urls, schema: UrlList, items }];
}

export const asSpecEach =
  (translate: (item: unknown, command: JsonObject) => Omit<Translated, "items">): Target =>
  (items, command) =>
    items.map((item, place) => ({ ...translate(item, command), items: [item], place }));

export interface Edition extends Pick<Dialect, "requestType" | "mediaType" | "refusesChanges"> {
  /** The names of the trigger, and of the errors. */
  keys: { trigger: string; errors: string };
  /** The command's other attributes. */
  command: z.ZodRawShape;
  /** By property, such as `content.urls`. */
  targets: Record<string, Target>;
  extensions?: { schema: z.ZodType; read(written: unknown, at: PropertyKey[]): GenericExtension[] };
  code(code: ErrorCode): string;
  state?(state: State): State;
  /** The attribute of an error that names the CDN. */
  cdnKey?: string;
}

function keyOrNothing(url: unknown): string | undefined {
  try {
    return formatKey(keyOf(parseUrl(String(url))));
  } catch {
    return undefined;
  }
}

/** Of a spec's URLs, as they were sent, those that an error is about (RFC 8007 §5.2.6). */
async function itemsAtFault({ items, type, value }: Translated, error: TriggerError, failed: () => Promise<string[]>) {
  if (type !== "urls" || !(error.objects || error.items || error.code === "espec")) return items;
  const keys = (value as unknown[]).map(keyOrNothing);
  const failedKeys = new Set((error.objects ? await failed() : []).map(keyOrNothing));
  const places = new Set(error.items);
  const chosen = items.filter(
    (_, place) => places.has(place) || failedKeys.has(keys[place]) || (error.code === "espec" && !keys[place]),
  );
  return chosen.length > 0 ? chosen : items;
}

export function commandDialect(edition: Edition): Dialect {
  const { keys, targets, extensions } = edition;
  const properties = Object.keys(targets);
  const lists = Object.fromEntries(properties.map((property) => [property, z.array(z.unknown()).nullish()]));
  const Trigger = z
    .looseObject({ type: z.string(), ...lists, ...(extensions && { extensions: extensions.schema }) })
    .refine(
      (trigger: JsonObject) => properties.some((one) => itemsOf(trigger, one).length > 0),
      `must have at least one of ${properties.join(", ")}, not empty`,
    );
  const Command = z.looseObject({ ...edition.command, [keys.trigger]: Trigger });
  const ShownError = z.looseObject({ error: z.string(), description: z.string(), ...lists });

  const itemsOf = (trigger: JsonObject, property: string) => (trigger[property] ?? []) as unknown[];
  const triggerOf = (command: JsonObject) =>
    command[keys.trigger] as JsonObject & { type: string; extensions?: unknown[] };
  const specsOf = (command: JsonObject) =>
    Object.entries(targets).flatMap(([property, translate]) => {
      const items = itemsOf(triggerOf(command), property);
      return (items.length > 0 ? translate(items, command) : []).map((spec) => ({ ...spec, property }));
    });

  async function showErrors({ document, status, cdnId, failedUrls }: Shown): Promise<JsonObject[]> {
    const specs = status.errors.length > 0 ? specsOf(document) : [];
    const shown: JsonObject[] = [];
    for (const [place, error] of status.errors.entries()) {
      const named: Record<string, unknown[]> = {};
      for (const spec of error.spec === undefined ? specs : specs.slice(error.spec, error.spec + 1)) {
        named[spec.property] ??= [];
        for (const item of await itemsAtFault(spec, error, () => failedUrls(place))) named[spec.property]?.push(item);
      }
      shown.push({
        error: edition.code(error.code),
        description: describeError(error),
        ...named,
        extensions: error.extension === undefined ? undefined : [triggerOf(document).extensions?.[error.extension]],
        ...(edition.cdnKey && { [edition.cdnKey]: error.cdnId ?? cdnId }),
      });
    }
    return shown;
  }

  return {
    endpoint: "/cit/v1",
    requestType: edition.requestType,
    mediaType: edition.mediaType,
    refusesChanges: edition.refusesChanges,
    endsProcessed: true,
    layout: {
      triggerKey: keys.trigger,
      defined: {
        outer: [...Object.keys(Command.shape), "cdn-path"],
        inner: [...Object.keys(Trigger.shape), ...("base" in edition.command ? ["base"] : [])],
      },
    },
    requestSchema: Command,
    shownSchema: z.looseObject({
      [keys.trigger]: Trigger,
      status: z.enum(STATES),
      ...PROGRESS,
      [keys.errors]: z.array(ShownError).optional(),
    }),

    read(body) {
      // The translation works on what was sent, which is also what is stored and shown.
      parseBody(Command, body);
      const command = body as JsonObject;
      const trigger = triggerOf(command);
      const specs = specsOf(command).map(({ property, place, ...spec }) => ({
        ...spec,
        subject: property.replace(/\..*/, ""),
        at: place === undefined ? [keys.trigger, property] : [keys.trigger, property, place],
      }));
      const request = readRequest({
        action: trigger.type,
        actionAt: `${keys.trigger}.type`,
        specs,
        extensions: extensions?.read(trigger.extensions, [keys.trigger, "extensions"]) ?? [],
        cdnPath: "cdn-path" in edition.command ? (command["cdn-path"] as string[]) : [],
      });
      return { document: withoutStatus(body, ["status", keys.errors]), action: trigger.type, labels: [], ...request };
    },

    async show(trigger) {
      const { "cdn-path": _, ...document } = trigger.document;
      const { state } = trigger.status;
      const errors = await showErrors(trigger);
      return {
        ...document,
        status: edition.state?.(state) ?? state,
        ...showProgress(trigger.status),
        [keys.errors]: errors.length > 0 ? errors : undefined,
      };
    },
  };
}
