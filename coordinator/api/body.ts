import { messageOf, quote } from "../../shared/errors.js";
import { nestsDeeperThan } from "../../shared/json.js";
import { decodeText } from "../../shared/text.js";
import { Problem } from "./problem.js";

const DEEPEST = 64;

export function unsupportedMediaType(header: string | undefined, wanted: string[]): Problem {
  const fault =
    header === undefined ? "Content-Type is missing" : `Content-Type ${quote(header)} is not supported here`;
  return new Problem(415, `${fault}; send "${wanted.join('" or "')}"`, { "accept-post": wanted.join(", ") });
}

export function readJson(body: unknown): object {
  const text = Buffer.isBuffer(body) ? decodeText(body) : "";
  if (text.trim() === "") throw new Problem(400, "the body is empty, where JSON was expected");
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw new Problem(400, `the body is not valid JSON: ${messageOf(error)}`);
  }
  if (typeof value !== "object" || value === null || Array.isArray(value))
    throw new Problem(400, "the body must be a JSON object");
  if (nestsDeeperThan(value, DEEPEST)) throw new Problem(400, `the body nests more than ${DEEPEST} deep`);
  return value;
}
