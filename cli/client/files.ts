import { ConfigError } from "../../shared/config/values.js";
import { codeOf, messageOf } from "../../shared/errors.js";

const CAUSES: Record<string, string> = {
  ENOENT: "there is no such file",
  EISDIR: "it is a folder, and not a file",
  EACCES: "permission is denied",
  EEXIST: "it exists already",
};

/** For a file that the user has named. */
export function fileFault(file: string, error: unknown): ConfigError {
  return new ConfigError(`${file}: ${CAUSES[codeOf(error) ?? ""] ?? messageOf(error)}`);
}
