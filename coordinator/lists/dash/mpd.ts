import { formatUrl, type WebUrl } from "../../../shared/match/url.js";
import { checkRoom, ListError, type ManifestFormat, type Reference, resolveAt } from "../format.js";
import { childrenNamed, type Element, integer, readXmlRoot } from "../xml.js";
import { Addressing } from "./addressing.js";
import { type Period, periodsOf } from "./periods.js";
import { type Run, runsOf } from "./runs.js";
import { fillTemplate, isPerSegment, type Values } from "./template.js";
import { inlineRemoteElements } from "./xlink.js";

const MOST_BASES = 256;

/** The files of one Representation, as references that are resolved against each of its bases. */
interface Track {
  line: number | undefined;
  bases: WebUrl[];
  /** An empty one stands for the base itself. */
  files: string[];
  templates: string[];
  values: Values;
  runs: Run[];
}

function basesOf(element: Element, inherited: WebUrl[]): WebUrl[] {
  const written = childrenNamed(element, "BaseURL");
  if (written.length === 0) return inherited;
  const urls = inherited.flatMap((base) => written.flatMap(({ text, line }) => resolveAt(text, base, line) ?? []));
  const distinct = [...new Map(urls.map((url) => [formatUrl(url), url])).values()];
  if (distinct.length > MOST_BASES)
    throw new ListError(`it has more than ${MOST_BASES} alternative BaseURLs`, element.line, "ereject");
  return distinct;
}

function trackOf(period: Period, set: Element, representation: Element, bases: WebUrl[]): Track {
  const addressing = new Addressing([period.element, set, representation]);
  const values = {
    RepresentationID: representation.attributes.get("id"),
    Bandwidth: integer(representation, "bandwidth"),
  };
  const track: Track = { line: representation.line, bases, files: [], templates: [], values, runs: [] };

  const sideFiles = {
    initialization: "Initialization",
    bitstreamSwitching: "BitstreamSwitching",
    index: "RepresentationIndex",
  };
  for (const [attribute, child] of Object.entries(sideFiles)) {
    const holder = addressing.holder(attribute, child);
    const template = holder?.attributes.get(attribute);
    // Some packagers put the AdaptationSet's flag of the same name here.
    if (template && isPerSegment(template) && attribute === "index") track.templates.push(template);
    else if (template && !/^(?:true|false)$/.test(template)) track.files.push(fillTemplate(template, values));
    else for (const { attributes } of childrenNamed(holder, child)) track.files.push(attributes.get("sourceURL") ?? "");
  }

  const media = addressing.text("media");
  if (addressing.kind === "SegmentTemplate" && media) {
    track.templates.push(media);
    track.runs = runsOf(addressing, period);
  } else if (addressing.kind === "SegmentList") {
    for (const { attributes } of addressing.children("SegmentURL")) {
      const index = attributes.get("index");
      track.files.push(attributes.get("media") ?? "", ...(index ? [index] : []));
    }
  } else {
    track.files.push("");
  }
  return { ...track, files: [...new Set(track.files)] };
}

function sizeOf({ bases, files, templates, runs }: Track): bigint {
  const segments = runs.reduce((sum, { count, parts }) => sum + count * parts, 0n);
  return BigInt(bases.length) * (BigInt(files.length) + BigInt(templates.length) * segments);
}

function* referencesOf({ files, templates, values, runs }: Track): Generator<string> {
  yield* files;
  for (const template of templates) {
    for (const { number, time, duration, count, parts } of runs) {
      for (let step = 0n; step < count; step++) {
        for (let part = 1n; part <= parts; part++) {
          yield fillTemplate(template, {
            ...values,
            Number: number + step,
            Time: time + step * duration,
            SubNumber: part,
          });
        }
      }
    }
  }
}

function* resolveAll(tracks: Track[], manifest: WebUrl): Generator<Reference> {
  for (const track of tracks) {
    for (const base of track.bases) {
      const namesFile = base !== manifest && !base.path.endsWith("/");
      for (const reference of referencesOf(track)) {
        const url = reference || namesFile ? resolveAt(reference, base, track.line) : undefined;
        if (url) yield { url };
      }
    }
  }
}

/** MPEG-DASH (ISO/IEC 23009-1). */
export const readDash: ManifestFormat = (input) => {
  const mpd = readXmlRoot(input.text, "MPD", "a DASH manifest");
  const needs = inlineRemoteElements(mpd, input);
  if (needs.length > 0) return { needs };

  const mpdBases = basesOf(mpd, [input.url]);
  const tracks = periodsOf(mpd, input.now).flatMap((period) => {
    const periodBases = basesOf(period.element, mpdBases);
    return childrenNamed(period.element, "AdaptationSet").flatMap((set) => {
      const setBases = basesOf(set, periodBases);
      return childrenNamed(set, "Representation").map((one) => trackOf(period, set, one, basesOf(one, setBases)));
    });
  });
  checkRoom(
    tracks.reduce((sum, track) => sum + sizeOf(track), 0n),
    input.room,
  );
  return { references: resolveAll(tracks, input.url) };
};
