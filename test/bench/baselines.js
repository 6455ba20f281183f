// The bare servers that the coordinator is held against, each in a process of its own. It prints its port.
import { fastify } from "fastify";
import { WebSocketServer } from "ws";

const app = fastify();
app.addContentTypeParser("application/cdni", { parseAs: "string" }, (_, text, done) => done(null, JSON.parse(text)));

if (process.argv[2] === "echo") {
  app.post("/cit/v2", async ({ body }) => body);
} else {
  const sockets = new WebSocketServer({ server: app.server, perMessageDeflate: false });
  let acknowledged = () => {};
  sockets.on("connection", (socket) => socket.on("message", () => acknowledged()));
  app.post("/cit/v2", ({ body }, reply) => {
    const message = Buffer.from(JSON.stringify({ type: "job", position: 1, ...body }));
    let count = 0;
    acknowledged = () =>
      ++count === sockets.clients.size && reply.send({ state: "complete", "total-objects-count": count });
    for (const socket of sockets.clients) socket.send(message, { binary: false });
  });
}
console.log(await app.listen({ host: "127.0.0.1", port: 0, backlog: 4096 }));
