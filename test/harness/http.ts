import { request } from "node:http";

/** Sends the path and the headers exactly as given, which fetch does not. */
export function ask(base, path, { method = "GET", headers = {}, body = undefined } = {}) {
  return new Promise((resolve, reject) => {
    const sent = request(base, { path, method, headers, agent: false }, async (response) => {
      const chunks = await response.toArray().catch(reject);
      const bytes = Buffer.concat(chunks ?? []);
      const text = bytes.toString();
      const json = text && /json|cdni/.test(response.headers["content-type"]) ? JSON.parse(text) : undefined;
      resolve({ status: response.statusCode, headers: response.headers, bytes, text, json });
    });
    sent.on("error", reject).end(body);
  });
}
