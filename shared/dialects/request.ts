import { quote } from "../errors.js";
import { fieldName } from "../schema-faults.js";
import { Refusal, type TriggerError } from "../trigger/error.js";
import { ACTIONS, type TriggerRequest } from "../trigger/trigger.js";
import type { GenericTrigger, Reading } from "./dialect.js";
import { applyExtension, Unenforceable } from "./extensions.js";
import { readSpec } from "./specs.js";

/** Makes the model of a trigger whose wrappers a dialect has taken off, or gives every reason why it cannot run. */
export function readRequest(trigger: GenericTrigger): Pick<Reading, "request" | "relayable" | "errors" | "generic"> {
  const action = ACTIONS.find((known) => known === trigger.action);
  if (!action) {
    const cause = `${trigger.actionAt}: ${quote(trigger.action)} is not supported; use one of ${ACTIONS.join(", ")}`;
    return { errors: [{ code: "eunsupported", cause }], generic: trigger };
  }
  const request: TriggerRequest = { action, specs: [], locations: [], cdnPath: trigger.cdnPath };
  const errors: TriggerError[] = [];
  let isRelayable = true;
  const attempt = (place: Partial<TriggerError>, read: () => void) => {
    try {
      read();
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      isRelayable &&= error instanceof Unenforceable;
      errors.push({ code: error.code, cause: error.message, ...place });
    }
  };
  for (const [place, generic] of trigger.specs.entries()) {
    attempt({ spec: place }, () => {
      const [{ spec, urlType }, field] = [readSpec(generic, action), fieldName(generic.at)];
      if (urlType) request.private ??= urlType === "private";
      if (urlType && request.private !== (urlType === "private"))
        throw new Refusal("espec", `${field}: its URLs are ${urlType}, but a trigger may use only one type of URL`);
      request.specs.push({ field, ...spec });
    });
  }
  for (const [extension, generic] of trigger.extensions.entries()) {
    attempt({ extension }, () => applyExtension(generic, request, extension));
  }
  if (errors.length === 0) return { request, errors, generic: trigger };
  return { relayable: isRelayable ? request : undefined, errors, generic: trigger };
}
