import { type Logger, pino } from "pino";

export type Log = Logger;

export const LOG_LEVELS = ["debug", "info", "warn", "error", "silent"] as const;

const COLOURS: Record<string, number> = { debug: 90, info: 32, warn: 33, error: 31 };

/** Outside text must not steer the terminal. JSON leaves some control characters as they are. */
function harmless(value: unknown): string {
  const text = typeof value === "string" && /^[!-~]+$/.test(value) ? value : JSON.stringify(value);
  return text.replace(/\p{Cc}/gu, "�");
}

function readable(line: string, bindings: object): string {
  const { time, level, msg, ...fields } = JSON.parse(line);
  const paint = (code = 0, text = "") => (process.env.NO_COLOR ? text : `\x1b[${code}m${text}\x1b[0m`);
  const details = Object.entries(fields)
    .filter(([name]) => !(name in bindings))
    .map(([name, value]) => ` ${paint(90, `${name}=`)}${harmless(value)}`);
  const clock = new Date(time).toTimeString().slice(0, 8);
  return `${paint(90, clock)} ${paint(COLOURS[level], level.padEnd(5))} ${msg}${details.join("")}\n`;
}

let unwritten = "";

function flush(): void {
  process.off("exit", flush);
  process.stderr.write(unwritten);
  unwritten = "";
}

/** The lines that are logged before the event loop moves on share one system call. */
function write(line: string): void {
  if (unwritten === "") process.on("exit", flush).nextTick(flush);
  unwritten += line;
}

/** On stderr: JSON lines, or readable ones if that is a terminal. */
export function createLog(level: (typeof LOG_LEVELS)[number], bindings: Record<string, string>): Log {
  return pino(
    { level, base: bindings, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
    { write: process.stderr.isTTY ? (line) => write(readable(line, bindings)) : write },
  );
}
