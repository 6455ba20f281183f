import { formatUrl, type WebUrl } from "../../../shared/match/url.js";
import { checkRoom, Flaws, ListError, type ManifestFormat, type Reference, resolveAt } from "../format.js";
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
  /** Times at which the packager says that there are no segments; one with no end runs on. */
  gaps: { from: bigint; to: bigint | undefined }[];
  /** Whether the Representation has a BaseURL of its own, which may name a file even if it ends in a slash. */
  ownBase?: boolean;
}

function basesOf(element: Element, inherited: WebUrl[]): WebUrl[] {
  const written = childrenNamed(element, "BaseURL");
  if (written.length === 0) return inherited;
  if (inherited.length * written.length > MOST_BASES) {
    throw new ListError(`it has more than ${MOST_BASES} alternative BaseURLs`, element.line, "ereject");
  }
  const urls = inherited.flatMap((base) => written.flatMap(({ text, line }) => resolveAt(text, base, line) ?? []));
  return [...new Map(urls.map((url) => [formatUrl(url), url])).values()];
}

/** The files that an element names by itself: common initialization segments, and fonts for subtitles (ETSI TS 103 285). */
function extrasOf(element: Element, bases: WebUrl[]): Track {
  const files = [
    element.attributes.get("initializationPrincipal"),
    ...childrenNamed(element, "InitializationSet").map(({ attributes }) => attributes.get("initialization")),
    ...element.children.map(({ attributes }) => attributes.get("dvb:url")),
  ];
  return {
    line: element.line,
    bases,
    files: files.flatMap((file) => file || []),
    templates: [],
    values: {},
    runs: [],
    gaps: [],
  };
}

function trackOf(levels: Element[], period: Period, representation: Element, bases: WebUrl[]): Track {
  const addressing = new Addressing([...levels, representation]);
  const { line, attributes: own } = representation;
  const values = {
    RepresentationID: own.get("id"),
    Bandwidth: /^\d+$/.test(own.get("bandwidth") ?? "") ? integer(representation, "bandwidth") : undefined,
  };
  const gaps = addressing.gaps.map((gap, place) => {
    const [from = 0n, length] = [integer(gap, "t"), integer(gap, "d")];
    return { from, to: length === undefined ? integer(addressing.gaps[place + 1], "t") : from + length };
  });
  const [ownBase] = childrenNamed(representation, "BaseURL");
  const track: Track = {
    line,
    bases,
    files: [],
    templates: [],
    values,
    runs: [],
    gaps,
    ownBase: ownBase !== undefined,
  };
  // Players take a subtitle file as it is, whatever template its neighbours have.
  if (/\.(?:vtt|srt|ttml|dfxp|xml)(?:\?|$)/i.test(ownBase?.text ?? "")) return { ...track, files: [""] };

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
    else if (template && !/^(?:true|false)$/.test(template)) track.files.push(fillTemplate(template, values, line));
    else for (const { attributes } of childrenNamed(holder, child)) track.files.push(attributes.get("sourceURL") ?? "");
  }

  const media = addressing.text("media");
  if (addressing.kind === "SegmentTemplate" && media) {
    track.templates.push(media);
    // So that a missing value is a flaw of this track, and is not met half way through the others.
    for (const one of track.templates) fillTemplate(one, { ...values, Number: 0n, Time: 0n, SubNumber: 0n }, line);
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

function* referencesOf({ files, templates, values, runs, gaps }: Track): Generator<string> {
  yield* files;
  for (const template of templates) {
    for (const { number, time, duration, count, parts } of runs) {
      for (let step = 0n; step < count; step++) {
        const at = time + step * duration;
        if (gaps.some(({ from, to }) => at >= from && (to === undefined || at < to))) continue;
        for (let part = 1n; part <= parts; part++) {
          yield fillTemplate(template, {
            ...values,
            Number: number + step,
            Time: at,
            SubNumber: part,
          });
        }
      }
    }
  }
}

function* resolveAll(tracks: Track[], manifest: WebUrl, flaws: Flaws): Generator<Reference> {
  for (const track of tracks) {
    for (const base of track.bases) {
      const namesFile = base !== manifest && (!base.path.endsWith("/") || base.query !== "" || track.ownBase);
      for (const reference of referencesOf(track)) {
        const url = reference || namesFile ? flaws.despite(() => resolveAt(reference, base, track.line)) : undefined;
        if (url) yield { url };
      }
    }
  }
  flaws.throwFirst();
}

/** MPEG-DASH (ISO/IEC 23009-1). */
export const readDash: ManifestFormat = (input) => {
  const mpd = readXmlRoot(input.text, "MPD", "a DASH manifest");
  const needs = inlineRemoteElements(mpd, input);
  if (needs.length > 0) return { needs };

  const mpdBases = basesOf(mpd, [input.url]);
  const flaws = new Flaws();
  const inPeriods = periodsOf(mpd, input.now).flatMap((period) => {
    const periodBases = basesOf(period.element, mpdBases);
    return childrenNamed(period.element, "AdaptationSet").flatMap((set) => {
      const setBases = basesOf(set, periodBases);
      const read = (one: Element) =>
        flaws.despite(() => trackOf([mpd, period.element, set], period, one, basesOf(one, setBases)));
      return [extrasOf(set, setBases), ...childrenNamed(set, "Representation").flatMap((one) => read(one) ?? [])];
    });
  });
  const tracks = [extrasOf(mpd, mpdBases), ...inPeriods];
  checkRoom(
    tracks.reduce((sum, track) => sum + sizeOf(track), 0n),
    input.room,
  );
  return { references: resolveAll(tracks, input.url, flaws) };
};
