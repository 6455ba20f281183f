import type { WebUrl } from "../../shared/match/url.js";
import type { ManifestInput, Reference } from "./format.js";
import { MANIFESTS, type ManifestType } from "./formats.js";

const BATCH = 1000;

/** Reads one manifest a batch at a time, on whichever thread it is made. */
export function manifestReader() {
  let references: Iterator<Reference> | undefined;
  let fault: unknown;
  return {
    /** Gives the remote parts that are needed first, if there are any. */
    open(type: ManifestType, input: ManifestInput): WebUrl[] {
      const reading = MANIFESTS[type](input);
      if ("needs" in reading) return reading.needs;
      references = reading.references[Symbol.iterator]();
      return [];
    },
    /** Empty at the end. What was read before a fault is given before the fault is thrown. */
    next(): Reference[] {
      const batch: Reference[] = [];
      try {
        while (batch.length < BATCH && !fault) {
          const step = references?.next();
          if (!step || step.done) break;
          batch.push(step.value);
        }
      } catch (error) {
        fault = error;
      }
      if (fault && batch.length === 0) throw fault;
      return batch;
    },
  };
}
