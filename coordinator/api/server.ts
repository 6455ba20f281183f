import { type FastifyError, type FastifyInstance, fastify } from "fastify";
import { MalformedTrigger } from "../../shared/dialects/dialect.js";
import { quote } from "../../shared/errors.js";
import type { Log } from "../../shared/log.js";
import { Denial } from "../scheduler/denial.js";
import { Problem, sendProblem } from "./problem.js";

const LARGEST_BODY = 32 * 2 ** 20;
const DENIALS: Record<Denial["kind"], number> = {
  absent: 404,
  malformed: 400,
  forbidden: 403,
  conflict: 409,
  outdated: 412,
  "key-reused": 422,
  unsupported: 501,
};
const METHODS = ["GET", "HEAD", "POST", "DELETE"] as const;

/** A Fastify instance on which every error is a problem document, and bodies arrive as bytes. */
export function createApp(log: Log): FastifyInstance {
  const app = fastify({
    bodyLimit: LARGEST_BODY,
    requestTimeout: 120_000,
    routerOptions: { ignoreTrailingSlash: true, maxParamLength: 400 },
    frameworkErrors: (error, _, reply) => sendProblem(reply, new Problem(400, error.message)),
  });
  app.removeAllContentTypeParsers();
  app.addContentTypeParser("*", { parseAs: "buffer" }, (_, body, done) => done(null, body));

  app.setErrorHandler((error: FastifyError, request, reply) => {
    if (error instanceof Problem) return sendProblem(reply, error);
    if (error instanceof MalformedTrigger) return sendProblem(reply, new Problem(400, error.message));
    if (error instanceof Denial) return sendProblem(reply, new Problem(DENIALS[error.kind], error.message));
    const status = error.statusCode ?? 500;
    if (status === 413)
      return sendProblem(
        reply,
        new Problem(413, "the body is larger than 32 MiB; name long lists by content-objectlist"),
      );
    if (status < 500) return sendProblem(reply, new Problem(status, error.message));
    log.error({ err: error, method: request.method, route: request.routeOptions.url }, "a request has failed");
    const unavailable = new Problem(503, "the store cannot be used at the moment; nothing was changed", {
      "retry-after": "5",
    });
    return sendProblem(
      reply,
      error.code?.startsWith("SQLITE_") ? unavailable : new Problem(500, "the coordinator's log has the cause"),
    );
  });

  app.setNotFoundHandler((request, reply) => {
    const url = request.url.split("?")[0] ?? "";
    const allow = METHODS.filter((method) => app.findRoute({ method, url })).join(", ");
    if (!allow) return sendProblem(reply, new Problem(404, `there is no resource at ${quote(url)}`));
    return sendProblem(reply, new Problem(405, `${request.method} is not allowed here; use ${allow}`, { allow }));
  });
  return app;
}
