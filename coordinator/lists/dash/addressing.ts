import { childrenNamed, type Element, integer } from "../xml.js";

const KINDS = ["SegmentTemplate", "SegmentList", "SegmentBase"];

/** How a Representation's segments are named: its own elements over those it inherits (ISO/IEC 23009-1 §5.3.9.1). */
export class Addressing {
  /** Undefined where the Representation is the one file that its BaseURL names. */
  readonly kind: string | undefined;
  /** Those of every level that have a say in when segments are available. */
  readonly baseUrls: Element[];
  /** Segments that the packager says are missing. */
  readonly gaps: Element[];
  /** The nearest first. */
  readonly #elements: Element[];

  /** `levels` are the MPD, the Period, the AdaptationSet and the Representation. */
  constructor(levels: Element[]) {
    const all = levels.toReversed().flatMap((level) => KINDS.flatMap((kind) => childrenNamed(level, kind)));
    this.baseUrls = levels.flatMap((level) => childrenNamed(level, "BaseURL").slice(0, 1));
    this.kind = all[0]?.name;
    this.#elements = all.filter(({ name }) => name === this.kind || name === "SegmentBase");
    this.gaps = childrenNamed(this.children("FailoverContent")[0], "FCS");
  }

  /** The nearest element that has one of these attributes or children. */
  holder(...names: string[]): Element | undefined {
    return this.#elements.find(
      ({ attributes, children }) =>
        names.some((name) => attributes.has(name)) || children.some(({ name }) => names.includes(name)),
    );
  }

  text(name: string): string | undefined {
    return this.holder(name)?.attributes.get(name);
  }

  integer(name: string): bigint | undefined {
    return integer(this.holder(name), name);
  }

  children(name: string): Element[] {
    return childrenNamed(this.holder(name), name);
  }
}
