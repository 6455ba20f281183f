import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { constants } from "node:os";
import { codeOf } from "../../../shared/errors.js";
import { LOG_FILTER } from "./log.js";

export interface LogProcess {
  /** Resolves when a dump has been read to its end; rejects when records may have been lost. */
  ended: Promise<void>;
  /** Ends the 10 ms that varnishlog sleeps when it has read all. Only for one that has given a line. */
  wake(): void;
  stop(): void;
}

/** varnishlog takes it as a request to flush, but a script that wraps it would die of it. */
function catchesUsr1(pid: number | undefined): boolean {
  try {
    const caught = /^SigCgt:\s*(\w+)/m.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1];
    return (BigInt(`0x${caught}`) & (1n << BigInt(constants.signals.SIGUSR1 - 1))) !== 0n;
  } catch {
    return false;
  }
}

/** Follows the log from now on or, with `dump`, reads all that its ring still holds. */
export function readLog(instance: string | undefined, dump: boolean, onLines: (lines: string[]) => void): LogProcess {
  const args = [...(instance ? ["-n", instance] : []), ...(dump ? ["-d"] : []), "-t", "0", "-g", "raw", ...LOG_FILTER];
  const child = spawn("varnishlog", args, { stdio: ["ignore", "pipe", "pipe"] });
  let rest = "";
  child.stdout.setEncoding("latin1").on("data", (text: string) => {
    const lines = (rest + text).split("\n");
    rest = lines.pop() ?? "";
    onLines(lines);
  });
  const stop = () => {
    child.stdout.destroy();
    child.kill("SIGKILL");
  };
  const ended = new Promise<void>((resolve, reject) => {
    const fail = (cause: string) => {
      stop();
      reject(new Error(cause));
    };
    child.on("error", (error) => fail(codeOf(error) === "ENOENT" ? "varnishlog is not on the PATH" : error.message));
    // It says "Log overrun" or "Log abandoned" here, and carries on.
    child.stderr.on("data", (text) => fail(`varnishlog: ${String(text).trim().replaceAll("\n", "; ")}`));
    child.on("close", (status) => (dump && status === 0 ? resolve() : fail("varnishlog has stopped")));
  });
  ended.catch(() => {});
  let wakeable: boolean | undefined;
  const wake = () => {
    wakeable ??= catchesUsr1(child.pid);
    if (wakeable) child.kill("SIGUSR1");
  };
  return { ended, wake, stop };
}
