import { type Ability, type BatchDone, isQuiet, type Report } from "../../shared/link/messages.js";
import { dryReport } from "../jobs/dry-run.js";
import { isUncheckedNginx, lacks } from "./abilities.js";
import type { Received } from "./reports.js";
import type { Session } from "./session.js";
import { checkReport, type NodeReport } from "./tally.js";

const FOR_SEARCHES: Ability[] = ["path-regexes", "tags"];

interface Context {
  abilitiesFor(tenant: string): Ability[];
  /** Whether higher tiers may fill from the node. */
  isShield: boolean;
}

/** Takes a node's report on a job or a batch out of its outbox. Throws if it does not fit what the node was sent. */
export function receive(session: Session, message: Report | BatchDone, { abilitiesFor, isShield }: Context): Received {
  const { outbox, hello, record } = session;
  const outOfTurn = () => new Error(`it reported job ${message.position} out of turn`);
  const reports = (message.type === "report" ? [message] : message.reports).map((report) => {
    const job = outbox.sentJob(report.position);
    if (!job) throw outOfTurn();
    checkReport(job, report);
    return { job, report };
  });
  const reported =
    message.type === "report" ? outbox.reported(message.position) : outbox.reportedBatch(message.position);
  if (!reported || reports.some(({ job }) => reported.batch && !reported.batch.jobAt(job.position))) throw outOfTurn();

  const said: NodeReport[] = [];
  for (const { job, report } of reports) {
    if (job.isRepeat) continue;
    // A quick job has no search, so only its tenant's settings can make it need an ability.
    const mayNeed: Ability[] = [...abilitiesFor(job.tenant), ...(job.lane === "quick" ? [] : FOR_SEARCHES)];
    const lacking = mayNeed.filter((ability) => lacks(hello, ability));
    if (isUncheckedNginx(hello) && report.outcome === "done" && job.lane !== "preposition") report.unchecked = true;
    // In the lane of dry runs, even a report of nothing shows whether the agent knows them.
    const mayBeInexact = job.lane === "preposition" && dryReport(report) !== report;
    if (!isQuiet(report) || lacking.length > 0 || mayBeInexact) said.push({ node: record.id, job, report, lacking });
  }
  const skipped = new Set(reports.flatMap(({ job, report }) => (report.outcome === "skipped" ? job : [])));
  const late = (isShield ? reported.jobs : []).filter(
    (job) =>
      job.lane !== "preposition" &&
      !skipped.has(job) &&
      (session.everParked.has(job.trigger) || job.position <= session.lateThrough),
  );
  return { session, said, late, ...reported };
}
