/** The type of our extension that has a trigger counted, and not carried out. */
export const DRY_RUN = "dry-run";

export const SAMPLE_SIZE = 10;

/** The distinct URLs that sort first, so that the order in which nodes report does not change a sample. */
export function sampleOf(urls: readonly string[]): string[] {
  return [...new Set(urls)].sort().slice(0, SAMPLE_SIZE);
}

/** A dry run with these URLs offered to its sample. Any other trigger stays as it is. */
export function withSample<T extends { dryRun?: { sample: string[] } }>(trigger: T, urls: readonly string[]): T {
  return trigger.dryRun ? { ...trigger, dryRun: { sample: sampleOf([...trigger.dryRun.sample, ...urls]) } } : trigger;
}

/** Whether a trigger takes anything out of service, so that others must keep their order with it. */
export function removes({ action, dryRun }: { action: string; dryRun?: object }): boolean {
  return action !== "preposition" && !dryRun;
}
