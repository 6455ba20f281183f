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
  // A key with nothing after it, such as a section whose lines are commented out, is not set.
  const entries = Object.entries(value).filter(([, item]) => item !== null);
  return Object.fromEntries(entries.map(([key, item]) => [key, withEnvironment(item, [...path, key])]));
}

function read(file: string): string {
  try {
    return decodeText(readFileSync(file)).replace(/\r\n?/g, "\n");
  } catch (error) {
    throw new ConfigError(codeOf(error) === "ENOENT" ? "there is no such file" : messageOf(error));
  }
}

/** The settings of a YAML or JSON file, not yet validated. */
export function readConfigFile(file: string): object {
  const lineCounter = new LineCounter();
  // The library's own messages quote the line, which may hold a token.
  const text = read(file);
  const document = parseDocument(text, { lineCounter, prettyErrors: false, merge: true });
  const [fault] = document.errors;
  if (fault) {
    const advice =
      text[fault.pos[0] - 1] === "$" ? "inside { } or [ ], a variable must stand in quotes" : fault.message;
    throw new ConfigError(`line ${lineCounter.linePos(fault.pos[0]).line}: ${advice}`);
  }
  let settings: unknown;
  try {
    settings = withEnvironment(document.toJS(), []);
  } catch (error) {
    throw new ConfigError(messageOf(error));
  }
  if (typeof settings !== "object" || settings === null || Array.isArray(settings)) {
    throw new ConfigError('the file holds no settings: expected lines of "key: value"');
  }
  return settings;
}
