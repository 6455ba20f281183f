import type { FastifyReply, FastifyRequest } from "fastify";

/** One version of a resource. */
export interface Version {
  /** Unique among all tenants' resources. */
  resource: string;
  tag: string;
  /** In milliseconds since the epoch. */
  mtime: number;
  /** How soon a uCDN should ask again, in seconds. */
  maxAge: number;
}

const REMEMBERED = 50_000;
const second = (time: number) => Math.floor(time / 1000);

export function holdsTag(request: FastifyRequest, tag: string): boolean {
  const tags = request.headers["if-none-match"]?.split(",").map((one) => one.trim().replace(/^W\//, ""));
  return tags?.includes(`"${tag}"`) ?? false;
}

/**
 * ETag and Last-Modified (CI/T §3.4). A trigger often changes twice in one second, and a client that polled with
 * the date of the first version would never see the second. So we remember which versions went out dated with the
 * current second, and where a date may stand for an older version, only a later date gets a 304.
 */
export class Validators {
  #given = new Map<string, { second: number; tag: string | undefined }>();
  #givenBefore = this.#given;
  /** Nothing is known of what was given out up to this second. */
  #forgotten = second(Date.now());
  #rotatedAt = this.#forgotten;

  /** With `isShared`, other coordinators may have given out any version. */
  constructor(readonly isShared: boolean) {}

  /** Sets the headers, and says whether the request's conditions call for a 304. */
  apply(request: FastifyRequest, reply: FastifyReply, { resource, tag, mtime, maxAge }: Version): boolean {
    const [now, changed] = [second(Date.now()), second(mtime)];
    const given = this.#given.get(resource) ?? this.#givenBefore.get(resource);
    const doubtful =
      mtime > 0 && (this.isShared || changed < this.#forgotten || (given?.second === changed && given.tag !== tag));
    const trusted = doubtful ? changed + 1 : changed;
    const date = Math.min(trusted, now);
    if (date === now && !this.isShared)
      this.#remember(resource, now, given?.second === now && given.tag !== tag ? undefined : tag);

    reply.headers({
      etag: `"${tag}"`,
      "last-modified": new Date(date * 1000).toUTCString(),
      "cache-control": `private, max-age=${maxAge}`,
      vary: "Authorization, Accept",
    });
    const { "if-none-match": tags, "if-modified-since": since } = request.headers;
    if (tags !== undefined) return tags.trim() === "*" || holdsTag(request, tag);
    return second(Date.parse(since ?? "")) >= trusted;
  }

  /** For a resource that has gone for good. */
  forget(resource: string): void {
    this.#given.delete(resource);
    this.#givenBefore.delete(resource);
  }

  #remember(resource: string, now: number, tag: string | undefined): void {
    if (this.#given.size >= REMEMBERED) {
      [this.#givenBefore, this.#given] = [this.#given, new Map()];
      [this.#forgotten, this.#rotatedAt] = [this.#rotatedAt + 1, now];
    }
    this.#given.set(resource, { second: now, tag });
  }
}
