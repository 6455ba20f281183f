import { messageOf } from "../../shared/errors.js";
import type { JobHead } from "../store/jobs.js";
import type { Roster } from "./roster.js";
import type { Session } from "./session.js";
import type { NodeReport } from "./tally.js";

const GATHER_MS = 10;

type Received = NodeReport & { session: Session };

/** Takes the nodes' reports to the store, in batches, one at a time. */
export class Reports {
  #waiting: Received[] = [];
  #looking: NodeJS.Immediate | undefined;
  #gathering: NodeJS.Timeout | undefined;
  #isStoring = false;

  constructor(
    readonly roster: Roster,
    readonly store: (reports: NodeReport[]) => Promise<void> | undefined,
    readonly onCounted: (session: Session) => void,
  ) {}

  add(report: Received): void {
    this.#waiting.push(report);
    this.#looking ??= setImmediate(() => this.#storeOrGather());
  }

  /** Each write is a sync, so reports that can end no trigger wait a moment for those of the other nodes. */
  #storeOrGather(): void {
    this.#looking = undefined;
    if (this.#isStoring || this.#waiting.length === 0) return;
    const mayWait = (job: JobHead) => job.lane === "quick" && !this.roster.haveStoppedHere(job.trigger);
    const jobs = new Map(this.#waiting.map(({ job }) => [job.position, job]));
    if ([...jobs.values()].every(mayWait)) this.#gathering ??= setTimeout(() => this.#store(), GATHER_MS);
    else void this.#store();
  }

  async #store(): Promise<void> {
    clearTimeout(this.#gathering);
    this.#gathering = undefined;
    const reports = this.#waiting.splice(0);
    this.#isStoring = true;
    try {
      await this.store(reports);
      for (const { session, job } of reports) {
        session.outbox.counted(job);
        this.onCounted(session);
      }
    } catch (error) {
      // The agents keep their results, and give them again when they are back. A later report that was counted before
      // then would make the earlier one look like a repeat.
      const failed = new Set(reports.map(({ session }) => session));
      for (const session of failed) session.drop(`its report could not be stored: ${messageOf(error)}`);
      this.#waiting = this.#waiting.filter(({ session }) => !failed.has(session));
    }
    this.#isStoring = false;
    this.#storeOrGather();
  }
}
