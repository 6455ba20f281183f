import { plural } from "../errors.js";

/** CI/T §4.1.6.2 */
export const ERROR_CODES = [
  "emeta",
  "econtent",
  "eperm",
  "ereject",
  "ecdn",
  "ecancelled",
  "eunsupported",
  "espec",
  "esubject",
  "eextension",
] as const;
export type ErrorCode = (typeof ERROR_CODES)[number];

export interface TriggerError {
  code: ErrorCode;
  cause: string;
  /** The place of the spec at fault; absent where the error concerns them all. */
  spec?: number;
  /** The places, within that spec, of the objects at fault. */
  items?: number[];
  /** The place of the extension at fault. */
  extension?: number;
  /** Set where the error is about particular objects: the URL of the first, and how many there are. */
  objects?: { first: string; count: number };
  /** Set on an error that a dCDN has reported: the CDN to name for it. Its cause is then its whole description. */
  cdnId?: string;
}

/** Thrown where a trigger is well-formed enough to be created, but has to fail. */
export class Refusal extends Error {
  constructor(
    readonly code: ErrorCode,
    cause: string,
  ) {
    super(cause);
  }
}

export function describeError({ cause, objects, cdnId }: TriggerError): string {
  if (!objects || cdnId) return cause;
  const others = objects.count > 1 ? ` (and ${plural(objects.count - 1, "more object")})` : "";
  return `${objects.first}: ${cause}${others}`;
}
