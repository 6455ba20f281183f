import { setFlagsFromString } from "node:v8";

/** Later versions of Node.js lack these flags. */
const FOR_NODE_20 = [
  // A trigger passes once through hundreds of short functions. With the default, which is eight times this, those take
  // some 5,000 triggers to be optimised.
  "--interrupt-budget=8000",
  // When the work has ended, V8 would collect each thread's whole heap up to three times, and the first does nearly all.
  "--memory-reducer-single-gc",
];

/** Suits V8 to a service that has started. A flag that has been given on the command line is left as it is. */
export function setV8Flags(): void {
  const nameOf = (flag: string) => flag.replace(/^--(?:no-)?|=.*/g, "");
  const given = process.execArgv.map(nameOf);
  for (const flag of process.versions.node.startsWith("20.") ? FOR_NODE_20 : [])
    if (!given.includes(nameOf(flag))) setFlagsFromString(flag);
}
