import type { FastifyInstance } from "fastify";
import { isLoopback } from "../../shared/source/addresses.js";
import type { Gate } from "../access/gate.js";
import { Problem, unauthorized } from "../api/problem.js";

/** Closes the listener to all but the operator. With no token it is open, which is allowed on loopback only. */
export function guardOperator(app: FastifyInstance, gate: Gate): void {
  app.addHook("onRequest", async (request) => {
    if (gate.config.operator?.token) {
      const caller = await gate.admit(request.raw, "operator");
      if (caller.kind === "stranger") throw unauthorized(caller);
    } else if (!isLoopback(request.hostname.replace(/^\[|\]$/g, ""))) {
      // A web page whose name has been pointed at this machine would otherwise get in through the operator's browser.
      throw new Problem(403, "without operator.token, the Host header must be localhost or a loopback address");
    }
  });
}
