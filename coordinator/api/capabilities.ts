import { z } from "zod";
import { MEDIA_PROTOCOLS } from "../../shared/dialects/draft09.js";
import { EXTENSION_TYPES } from "../../shared/dialects/extensions.js";
import { SPEC_TYPES, SUBJECTS, URL_TYPES } from "../../shared/dialects/specs.js";
import { DIALECTS } from "../../shared/dialects/table.js";
import type { Location } from "../../shared/policy/location.js";
import { ACTIONS, LIST_TYPES } from "../../shared/trigger/trigger.js";
import type { Roster } from "../fleet/roster.js";
import { digestOf } from "./representation.js";
import type { Resources } from "./resources.js";
import type { Call, Route } from "./ucdn.js";

const Advertisement = z.object({
  capabilities: z.array(
    z.object({
      "capability-type": z.string(),
      "capability-value": z.record(z.string(), z.unknown()),
      footprints: z.array(z.object({ "footprint-type": z.string(), "footprint-value": z.array(z.unknown()) })),
    }),
  ),
});

const EXTENDED_STATUS = ["trigger-state", "error-v2-description", "trigger-collection"];

/**
 * The nodes' countries, or their ASNs where they have none. Footprints side by side would narrow each other
 * (RFC 8008 §5), so two kinds go into a union.
 */
function footprintsOf(places: Location[]) {
  const countryOf = (place: Location) => place.country ?? place.subdivision?.slice(0, 2);
  const kinds = Object.entries({
    countrycode: places.flatMap((place) => countryOf(place) ?? []),
    asn: places.flatMap((place) => (countryOf(place) ? [] : (place.asn ?? []))),
  });
  const footprints = kinds
    .filter(([, values]) => values.length > 0)
    .map(([type, values]) => ({ "footprint-type": type, "footprint-value": [...new Set(values)].sort() }));
  return footprints.length > 1 ? [{ "footprint-type": "footprintunion", "footprint-value": footprints }] : footprints;
}

/** CI/T §5, and §5 of the extensions draft, from the tables that the code runs on. */
function capabilities(base: string): [string, Record<string, unknown>][] {
  const endpoints = [...new Set(Object.values(DIALECTS).map(({ endpoint }) => endpoint))].map((endpoint) => ({
    "trigger-endpoint-uri": base + endpoint,
    "trigger-versions": [endpoint.slice("/cit/".length)],
    "trigger-subjects": SUBJECTS,
  }));
  const scopes = SUBJECTS.flatMap((subject) =>
    ACTIONS.map((action) => ({
      "trigger-action": action,
      "trigger-subject": subject,
      "trigger-specs": [...SPEC_TYPES]
        .filter(([, { actions, contentOnly }]) => actions.includes(action) && (subject === "content" || !contentOnly))
        .map(([type]) => type),
      "trigger-extensions": [...EXTENSION_TYPES.keys()],
    })),
  );
  const byType: Record<string, Record<string, unknown>[]> = {
    "FCI.CITEndpoint": endpoints,
    "FCI.CITScope": scopes,
    "FCI.CITContentObjectType": [{ "content-object-types": ["object", ...LIST_TYPES] }],
    "FCI.CITUrlType": [{ "url-type-support": URL_TYPES }],
    "FCI.CITExtendedStatus": [{ "extended-status-objects": EXTENDED_STATUS }],
    "FCI.TriggerVersion": [{ versions: ["1", "2"] }],
    "FCI.TriggerPlaylistProtocol": [{ "media-protocols": MEDIA_PROTOCOLS }],
    "FCI.TriggerGenericExtension": [
      { "trigger-extension": [...EXTENSION_TYPES.values()].flatMap(({ payloadType }) => payloadType ?? []) },
    ],
  };
  return Object.entries(byType).flatMap(([type, values]) =>
    values.map((value): [string, typeof value] => [type, value]),
  );
}

export function capabilitiesRoute(resources: Resources, roster: Roster): Route {
  async function handle(call: Call) {
    await resources.store.catchUp();
    const footprints = footprintsOf([...roster.members.values()].map(({ record }) => record.location));
    const advertisement: z.infer<typeof Advertisement> = {
      capabilities: capabilities(resources.base(call)).map(([type, value]) => ({
        "capability-type": type,
        "capability-value": value,
        footprints,
      })),
    };
    const version = async () => ({
      resource: "capabilities",
      tag: digestOf(advertisement),
      mtime: roster.placesChangedAt,
    });
    return resources.getListing(call, { mediaType: "application/json", version, body: () => advertisement });
  }
  return {
    method: "GET",
    url: "/cit/capabilities",
    summary: "The capability advertisement",
    answers: { 200: { "application/json": Advertisement } },
    handle,
  };
}
