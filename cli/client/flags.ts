import { type Command, InvalidArgumentError, Option } from "commander";
import type { EditionName } from "../../shared/dialects/outgoing.js";

export interface ServerFlags {
  url?: string;
  token?: string;
  ca?: string;
  cert?: string;
  key?: string;
  json?: boolean;
}

export interface ClientFlags extends ServerFlags {
  cdnId?: string;
  edition?: EditionName;
}

export function withServerFlags(command: Command, url: string, token: string): Command {
  return command
    .optionsGroup("Server:")
    .option("--url <url>", url)
    .option("--token <token>", token)
    .option("--ca <file>", "the authorities to trust, in PEM")
    .option("--cert <file>", "a client certificate, in PEM")
    .option("--key <file>", "its key, in PEM");
}

export function withJsonFlag(command: Command): Command {
  return command.optionsGroup("Options:").option("--json", "print the result as JSON");
}

/** Ends the definition of a command that talks to a CI/T server. */
export function withClientFlags(command: Command, examples: string[]): Command {
  withServerFlags(command, "the CI/T endpoint (default: $CIT_URL)", "a bearer token (default: $CIT_TOKEN)")
    .option("--cdn-id <id>", "your CDN provider ID, which RFC 8007 servers need")
    .addOption(new Option("--edition <name>", "in place of discovering it").choices(["v2", "draft09", "rfc8007"]));
  return withExamples(withJsonFlag(command), examples);
}

export function withExamples(command: Command, examples: string[]): Command {
  return command.addHelpText("after", ["\nExamples:", ...examples].join("\n  "));
}

/** An empty value is most likely an unset shell variable, and as a regex it would match everything. */
export function filled(value: string): string {
  if (value.trim() === "") throw new InvalidArgumentError("It is empty.");
  return value;
}

export function repeatable(value: string, earlier: string[] = []): string[] {
  return [...earlier, filled(value)];
}

export function wholeNumberFrom(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^[+-]?\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from ${least} to ${most}.`);
  };
}
