import { createServer, type Server, type ServerResponse, STATUS_CODES } from "node:http";

function answer(response: ServerResponse, status: number, type: string, body: object): void {
  response.writeHead(status, { "content-type": type, "cache-control": "no-store" }).end(`${JSON.stringify(body)}\n`);
}

/** The agent's own listener, for load balancers. */
export function createEndpoints(whyUnready: () => string | undefined): Server {
  return createServer((request, response) => {
    const problem = (status: number, detail: string) =>
      answer(response, status, "application/problem+json", { title: STATUS_CODES[status], status, detail });
    if (request.url?.split("?")[0] !== "/ready") return problem(404, "there is no such resource; try /ready");
    const reason = whyUnready();
    return reason ? problem(503, reason) : answer(response, 200, "application/json", { ready: true });
  });
}
