import { setFlagsFromString } from "node:v8";

/** The bytes of bytecode that a function runs between two looks at whether it is hot. The default is eight times this. */
const BUDGET = 8000;

/**
 * Has Node.js 20 optimise code sooner. A trigger passes once through hundreds of short functions, which would otherwise
 * take some 5,000 triggers to reach their full speed. Later versions lack the flag, and a flag given by hand stays.
 */
export function optimiseSooner(): void {
  const isGiven = process.execArgv.some((flag) => flag.startsWith("--interrupt-budget"));
  if (process.versions.node.startsWith("20.") && !isGiven) setFlagsFromString(`--interrupt-budget=${BUDGET}`);
}
