import { hash } from "node:crypto";

const digest = (token: string) => hash("sha256", token, "base64");

/** Bearer tokens and their holders. Looking up a digest takes a time that tells nothing about any token. */
export class Credentials<Holder> {
  readonly #holders: Map<string, Holder>;

  constructor(entries: [token: string, holder: Holder][]) {
    this.#holders = new Map(entries.map(([token, holder]) => [digest(token), holder]));
  }

  holderOf(authorization: string | undefined): Holder | undefined {
    const token = /^bearer +(\S+) *$/i.exec(authorization ?? "")?.[1];
    return token === undefined ? undefined : this.#holders.get(digest(token));
  }
}
