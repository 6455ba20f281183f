// A job whose selectors are all lists of keys needs no search, and is mostly one of many short ones. It crosses to the
// index's thread with only what is needed there, and as JSON, which is faster than objects.
import type { Removal } from "../../shared/link/messages.js";
import type { Reach } from "../caches/reach.js";

export type KeyReach = Pick<Reach, "keys" | "stems" | "anyDirectives">;

export interface KeyedJob extends KeyReach {
  job: Pick<Removal, "position" | "trigger" | "tenant" | "action" | "hosts" | "selectors" | "isOneOfSeveral">;
}

type Packed = [Pick<Removal, "action" | "hosts">, PackedJob[]];
type PackedJob = [number, string, string, boolean, Removal["selectors"], string[], string[], boolean];

/** The jobs must have the action and the hosts of `all`. */
export function packJobs(
  { action, hosts }: Pick<Removal, "action" | "hosts">,
  jobs: readonly Removal[],
  reachOf: (job: Removal) => KeyReach,
): string {
  const packed = jobs.map((job): PackedJob => {
    const { position, trigger, tenant, isOneOfSeveral = false, selectors } = job;
    const { keys, stems, anyDirectives = false } = reachOf(job);
    return [position, trigger, tenant, isOneOfSeveral, selectors, keys, stems, anyDirectives];
  });
  return JSON.stringify([{ action, hosts }, packed] satisfies Packed);
}

export function unpackJobs(json: string): KeyedJob[] {
  const [{ action, hosts }, packed]: Packed = JSON.parse(json);
  return packed.map(([position, trigger, tenant, isOneOfSeveral, selectors, keys, stems, anyDirectives]) => {
    const job = { position, trigger, tenant, action, hosts, selectors, isOneOfSeveral };
    return { job, keys, stems, anyDirectives };
  });
}
