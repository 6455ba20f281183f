import { readFileSync } from "node:fs";

export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

/** In milliseconds. */
export async function timed(work) {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

/** Runs the contestants in turn, round after round, and gives the median of what each one returns. */
export async function alternating(rounds, ...contestants) {
  const figures = contestants.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [place, contestant] of contestants.entries()) figures[place].push(await contestant(round));
  }
  return figures.map(median);
}

/** The most memory that a process has had resident, in MB. */
export function peakResident(pid) {
  return Math.round((Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]) * 1024) / 1e6);
}
