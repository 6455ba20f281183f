interface Details {
  status?: number;
  transient?: boolean;
  retryAfterMs?: number;
  hadNoEffect?: boolean;
}

/** A request to a CI/T server has failed, or could not be made. The message is one line, and holds no secret. */
export class TriggerClientError extends Error {
  override readonly name = "TriggerClientError";
  /** The HTTP status, if there was an answer. */
  readonly status: number | undefined;
  /** Whether the same request may succeed later. */
  readonly transient: boolean;
  /** How long the server has asked to be left alone. */
  readonly retryAfterMs: number | undefined;
  /** Whether the server is known not to have acted on the request. */
  readonly hadNoEffect: boolean;

  constructor(message: string, { status, transient = false, retryAfterMs, hadNoEffect = false }: Details = {}) {
    super(oneLine(message));
    this.status = status;
    this.transient = transient;
    this.retryAfterMs = retryAfterMs;
    this.hadNoEffect = hadNoEffect;
  }
}

const LONGEST_LINE = 1000;

/** Another server's text, fit for a terminal or a log. */
export function oneLine(text: string): string {
  const line = text.length > LONGEST_LINE ? `${text.slice(0, LONGEST_LINE)}…` : text;
  return line.replace(/[\p{Cc}\s]+/gu, " ").trim();
}

export function hasStatus(error: unknown, ...statuses: number[]): boolean {
  return error instanceof TriggerClientError && statuses.includes(error.status ?? 0);
}
