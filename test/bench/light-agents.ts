import { once } from "node:events";
import { onTestFinished } from "vitest";
import { WebSocket } from "ws";
import { TOKENS } from "../harness/cdn.js";

/** Agents that speak the link, and report one object for each job without having a cache. They take the URLs in turn. */
export async function connectLightAgents(urls, count, greets) {
  const sockets = [];
  onTestFinished(() => sockets.forEach((socket) => void socket.terminate()));
  for (let number = 0; number < count; number++) {
    const socket = new WebSocket(`${urls[number % urls.length].replace("http", "ws")}/agents`, {
      headers: { authorization: `Bearer ${TOKENS.agent}` },
      perMessageDeflate: false,
    });
    const send = (message) => socket.send(JSON.stringify(message));
    socket.on("message", (data) => {
      const { type, position } = JSON.parse(data);
      if (type === "welcome") send({ type: "status", objects: 0, bytes: 0, stuck: [] });
      if (type === "job") send({ type: "report", position, outcome: "done", objects: 1, bytes: 1, failures: [] });
    });
    await once(socket, "open");
    const names = { node: `node-${number}`, instance: "i", run: "r", cache: "none" };
    if (greets) send({ type: "hello", protocol: 1, ...names, position: 0, location: { country: "us" }, tier: 0 });
    sockets.push(socket);
  }
  return sockets;
}
