import { quote } from "../../shared/errors.js";

/** A request about a trigger is turned down, and nothing has changed. */
export class Denial extends Error {
  constructor(
    readonly kind:
      | "absent"
      | "malformed"
      | "forbidden"
      | "conflict"
      | "outdated"
      | "unsupported"
      | "key-reused"
      | "too-large"
      | "too-many",
    cause: string,
  ) {
    super(cause);
  }
}

export function noSuchTrigger(id: string): Denial {
  return new Denial("absent", `there is no trigger ${quote(id)}: it may have been deleted, or have expired`);
}

export function outdated(): Denial {
  return new Denial("outdated", "the trigger has changed since the version that If-Match or If-Unmodified-Since names");
}
