import { readdir, readFile } from "node:fs/promises";
import { extname } from "node:path";
import type { FastifyInstance, FastifyReply } from "fastify";

export const PAGE_ROUTES = { page: "/", assets: "/assets/:name" };

const FOLDER = new URL("./page/", import.meta.url);
const TYPES = new Map([
  [".html", "text/html; charset=utf-8"],
  [".css", "text/css; charset=utf-8"],
  [".js", "text/javascript; charset=utf-8"],
  [".svg", "image/svg+xml"],
]);

/** Serves the console's files. They are read once, so no request names a path on disk. */
export async function pageRoutes(app: FastifyInstance): Promise<void> {
  const files = new Map<string, { type: string; body: Buffer }>();
  for (const name of await readdir(FOLDER)) {
    const type = TYPES.get(extname(name));
    if (type) files.set(name, { type, body: await readFile(new URL(name, FOLDER)) });
  }
  const send = (name: string, reply: FastifyReply) => {
    const file = files.get(name);
    return file ? reply.type(file.type).send(file.body) : reply.callNotFound();
  };
  app.get(PAGE_ROUTES.page, (_, reply) => send("index.html", reply));
  app.get<{ Params: { name: string } }>(PAGE_ROUTES.assets, ({ params }, reply) => send(params.name, reply));
}
