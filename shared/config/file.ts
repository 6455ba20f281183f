import { readFileSync } from "node:fs";
import { LineCounter, parseDocument } from "yaml";
import { codeOf, messageOf } from "../errors.js";
import { fieldName } from "../schema-faults.js";
import { decodeText } from "../text.js";
import { ConfigError } from "./values.js";

/** Variables are read after parsing, so that a value can never change the shape of the file. */
function withEnvironment(value: unknown, path: PropertyKey[]): unknown {
  if (typeof value === "string") {
    return value.replace(/\$\{(\w+)\}/g, (_, variable: string) => {
      const text = process.env[variable];
      if (text === undefined)
        throw new ConfigError(`${fieldName(path)}: the environment variable ${variable} is not set`);
      return text;
    });
  }
  if (Array.isArray(value)) return value.map((item, index) => withEnvironment(item, [...path, index]));
  if (typeof value !== "object" || value === null) return value;
  // A key with nothing after it, such as a section whose lines are commented out, is not set. It stays, since
  // it may be a misspelt one.
  const entries = Object.entries(value).map(([key, item]) => [key, withEnvironment(item ?? undefined, [...path, key])]);
  return Object.fromEntries(entries);
}

function read(file: string): string {
  try {
    return decodeText(readFileSync(file)).replace(/\r\n?/g, "\n");
  } catch (error) {
    throw new ConfigError(codeOf(error) === "ENOENT" ? "there is no such file" : messageOf(error));
  }
}

/** Some of the parser's messages end in the text at fault, which may be a token. */
const withoutText = (message: string) => message.replace(/: .*/s, "; put the value in quotes");

/** The settings of a YAML or JSON file, not yet validated. */
export function readConfigFile(file: string): object {
  const lineCounter = new LineCounter();
  // The library's own messages quote the line, which may hold a token.
  const text = read(file);
  const document = parseDocument(text, { lineCounter, prettyErrors: false, merge: true });
  const [fault] = document.errors;
  if (fault) {
    const advice =
      text[fault.pos[0] - 1] === "$"
        ? "inside { } or [ ], a variable must stand in quotes"
        : withoutText(fault.message);
    throw new ConfigError(`line ${lineCounter.linePos(fault.pos[0]).line}: ${advice}`);
  }
  let settings: unknown;
  try {
    settings = withEnvironment(document.toJS(), []);
  } catch (error) {
    throw error instanceof ConfigError ? error : new ConfigError(withoutText(messageOf(error)));
  }
  if (typeof settings !== "object" || settings === null || Array.isArray(settings)) {
    throw new ConfigError('the file holds no settings: expected lines of "key: value"');
  }
  return settings;
}
