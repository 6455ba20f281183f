import type { JobHead } from "../store/job-head.js";
import { LARGEST_BATCH } from "./batch.js";

/** However slow a node is, jobs wait for it no longer than this. A larger fleet needs longer for one round. */
const longestWaitMs = (nodes: number) => Math.min(20 + 4 * nodes, 500);
/** After a round, the next may wait this long, which is about what one round costs the coordinator. */
const longestPauseMs = (nodes: number, roundMs: number) => Math.floor(Math.min(nodes / 10, roundMs / 5));

/**
 * Decides when the new jobs of the quick lane are handed to the sessions. That costs a message for each node, so jobs
 * gather while the nodes are at work on the last ones. If the nodes are idle, a job goes at once.
 *
 * Many uCDNs send their next trigger when the last has ended, and would just miss each round. So in a large fleet a round
 * is followed by a short pause, which ends as soon as there are as many new jobs as that round had.
 */
export class Batcher<Node> {
  #waiting: JobHead[] = [];
  /** The nodes that are at work on what was handed out last. */
  #busy = new Set<Node>();
  #round = { at: 0, jobs: 0, nodes: 0 };
  /** The pause ends at this time, or when this many jobs are waiting. */
  #pause = { until: 0, jobs: 0 };
  #timer: NodeJS.Timeout | undefined;
  #isCheckDue = false;

  /** `handOut` gives the jobs to the nodes, and returns the nodes for which the next jobs should wait. */
  constructor(readonly handOut: (jobs: JobHead[]) => Node[]) {}

  add(job: JobHead): void {
    this.#waiting.push(job);
    this.#checkSoon();
  }

  /** Notes that a node has reported all its quick jobs, or has gone. */
  idle(node: Node): void {
    if (!this.#busy.delete(node) || this.#busy.size > 0) return;
    const [now, { at, jobs, nodes }] = [performance.now(), this.#round];
    this.#pause = { until: now + longestPauseMs(nodes, now - at), jobs: this.#waiting.length + jobs };
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#checkSoon();
  }

  /** Hands out the jobs that are waiting, for when something has to come after them. */
  flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#waiting.length === 0) return;
    const jobs = this.#waiting.splice(0);
    this.#busy = new Set(this.handOut(jobs));
    this.#round = { at: performance.now(), jobs: jobs.length, nodes: this.#busy.size };
  }

  /** The check waits for the end of the tick, so that the jobs of one transaction stay together. */
  #checkSoon(): void {
    if (this.#isCheckDue) return;
    this.#isCheckDue = true;
    queueMicrotask(() => {
      this.#isCheckDue = false;
      const { until, jobs } =
        this.#busy.size > 0
          ? { until: this.#round.at + longestWaitMs(this.#busy.size), jobs: LARGEST_BATCH }
          : this.#pause;
      const leftMs = until - performance.now();
      if (leftMs <= 0 || this.#waiting.length >= Math.min(jobs, LARGEST_BATCH)) this.flush();
      else this.#timer ??= setTimeout(() => this.flush(), leftMs).unref();
    });
  }
}
