import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../../shared/errors.js";
import type { Change } from "../../index/entries.js";
import type { Commands } from "./commands.js";
import { type LogEvent, LogReader } from "./log.js";
import type { Objects } from "./objects.js";
import { type LogProcess, readLog } from "./varnishlog.js";

const MARK_MS = 10_000;
const ATTACH_MS = 25;
const DROP_MS = 250;

/** One run of varnishlog, from attaching to Varnish's log until records are lost or it is stopped. */
export class LogFollower {
  /** Why it no longer follows the log. */
  broken: string | undefined;
  /** Whether Varnish has stored an object that did not pass through cit.vcl. */
  unmarked = false;
  readonly #reader = new LogReader();
  readonly #tail: LogProcess;
  #dump: LogProcess | undefined;
  /** The lines that have come while the ring is still being read. */
  #early: string[] | undefined = [];
  readonly #marks = new Map<string, () => void>();
  #onRead = () => {};

  constructor(
    readonly instance: string | undefined,
    readonly commands: Commands,
    readonly objects: Objects,
    readonly onChanges: (changes: Change[]) => void,
  ) {
    this.#tail = readLog(instance, false, (lines) => this.#lines(lines));
    this.#tail.ended.catch((error) => this.stop(messageOf(error)));
  }

  stop(cause: string): void {
    this.broken ??= cause;
    this.#tail.stop();
    this.#dump?.stop();
    for (const wake of this.#marks.values()) wake();
    this.onChanges([]);
  }

  /** Resolves once all that Varnish has logged so far has been applied. */
  async barrier(): Promise<void> {
    const text = newMark();
    let seen = false;
    let timer: NodeJS.Timeout | undefined;
    let again: NodeJS.Timeout | undefined;
    const woken = new Promise<void>((resolve) => {
      timer = setTimeout(resolve, MARK_MS);
      this.#marks.set(text, () => {
        seen = true;
        resolve();
      });
    });
    try {
      await this.commands.send("MARK", text);
      if (!seen && !this.#early) {
        this.#tail.wake();
        // Varnish logs a request just after it has answered it.
        again = setTimeout(() => this.#tail.wake(), 1);
      }
      if (!this.broken) await woken;
      if (!seen) this.stop("Varnish's log has gone silent");
      if (this.broken) throw new Error(this.broken);
    } finally {
      clearTimeout(timer);
      clearTimeout(again);
      this.#marks.delete(text);
    }
  }

  /**
   * Until Varnish's expiry thread has dropped a purged object, a 304 can bring its body back. Waits for that, and gives
   * the keys that it has not been seen to do.
   */
  async undropped<Key extends { vxids: number[] }>(keys: Key[]): Promise<Key[]> {
    const isHeld = ({ vxids }: Key) => vxids.some((vxid) => this.objects.has(vxid));
    const deadline = performance.now() + DROP_MS;
    if (!this.#early) this.#tail.wake();
    for (const [place, key] of keys.entries()) {
      while (isHeld(key)) {
        if (this.broken || this.#early || performance.now() > deadline) return keys.slice(place).filter(isHeld);
        await new Promise<void>((resolve) => {
          const timer = setTimeout(() => resolve(this.#tail.wake()), 1);
          this.#onRead = () => resolve(clearTimeout(timer));
        });
      }
    }
    return [];
  }

  /**
   * Reads the ring up to where the live log begins. The table stays whole if the ring still holds the last mark that we
   * had read, or Varnish's start.
   */
  async catchUp(): Promise<void> {
    const { text: seam, at } = await this.#attach();
    const { mark } = this.objects.place();
    let events: LogEvent[] = [];
    let afresh: { gapUntil: number | null } | undefined = { gapUntil: Date.now() };
    let joined = false;
    this.#dump = readLog(this.instance, true, (lines) => {
      for (const line of lines) {
        const event = joined ? undefined : this.#reader.read(line);
        if (event?.kind === "start") [events, afresh] = [[], { gapUntil: null }];
        else if (event?.kind === "mark" && event.text === mark) [events, afresh] = [[], undefined];
        else if (event) events.push(event);
        joined ||= event?.kind === "mark" && event.text === seam;
      }
    });
    await this.#dump.ended;
    if (!joined || this.broken) throw new Error(this.broken ?? "Varnish's log was overrun while it was being read");
    this.objects.apply(events, afresh);
    this.objects.commit();
    this.unmarked = events.some(({ kind }) => kind === "unmarked");
    const early = this.#early?.slice(at + 1) ?? [];
    this.#early = undefined;
    this.#lines(early);
  }

  /** varnishlog does not say when it has attached, so marks are sent until one comes back. */
  async #attach(): Promise<{ text: string; at: number }> {
    const sent: string[] = [];
    for (let waited = 0; waited < MARK_MS && !this.broken; waited += ATTACH_MS) {
      sent.push(newMark());
      await this.commands.send("MARK", sent.at(-1) ?? "");
      await sleep(ATTACH_MS);
      for (const [at, line] of this.#early?.entries() ?? []) {
        const text = sent.find((one) => line.endsWith(one));
        if (text) return { text, at };
      }
    }
    throw new Error(
      `${this.broken ?? "its log does not show our requests"}. cache.instance must be the -n of the Varnish at cache.url, and readable by the agent`,
    );
  }

  #lines(lines: string[]): void {
    if (this.#early) {
      for (const line of lines) this.#early.push(line);
      return;
    }
    const events = lines.flatMap((line) => this.#reader.read(line) ?? []);
    if (events.length === 0 || this.broken) return;
    try {
      if (events.some(({ kind }) => kind === "start")) throw new Error("Varnish has restarted");
      this.onChanges(this.objects.apply(events));
      for (const event of events) if (event.kind === "mark") this.#marks.get(event.text)?.();
      this.#onRead();
      this.unmarked ||= events.some(({ kind }) => kind === "unmarked");
    } catch (error) {
      this.stop(messageOf(error));
    }
  }
}

const RUN = randomBytes(9).toString("hex");
let marksMade = 0;

function newMark(): string {
  return `/${RUN}-${++marksMade}`;
}
