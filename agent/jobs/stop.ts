/** The outcome to report for a job whose signal has been aborted; undefined if it is to be run again later. */
export function earlyOutcome({ reason }: AbortSignal): "cancelled" | "expired" | undefined {
  return reason === "cancelled" || reason === "expired" ? reason : undefined;
}
