import { childrenNamed, type Element, integer } from "../xml.js";

const KINDS = ["SegmentTemplate", "SegmentList", "SegmentBase"];

/** How a Representation's segments are named: its own elements over those it inherits (ISO/IEC 23009-1 §5.3.9.1). */
export class Addressing {
  /** Undefined where the Representation is the one file that its BaseURL names. */
  readonly kind: string | undefined;
  /** The nearest first. */
  readonly #elements: Element[];

  /** `levels` are the Period, the AdaptationSet and the Representation. */
  constructor(levels: Element[]) {
    const all = levels.toReversed().flatMap((level) => KINDS.flatMap((kind) => childrenNamed(level, kind)));
    this.kind = all[0]?.name;
    this.#elements = all.filter(({ name }) => name === this.kind || name === "SegmentBase");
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
