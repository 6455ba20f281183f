import { once } from "node:events";
import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";

/** A loopback proxy whose connections can be cut, or left open and silent, until it is mended. */
export async function startWire(port) {
  const sockets = new Set();
  const stranded = new WeakSet();
  let broken = false;
  const server = createServer((near) => {
    if (broken) return near.destroy();
    const far = connect(port, "127.0.0.1");
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from.setNoDelay());
      from.on("error", () => {}).on("close", () => sockets.delete(from) && !stranded.has(from) && to.destroy());
      from.on("data", (bytes) => !stranded.has(from) && wire.passes(bytes, from === near) && to.write(bytes));
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const toAll = (how, isBroken) => () => {
    broken = isBroken;
    for (const socket of sockets) socket[how]();
  };
  const wire = {
    port: server.address().port,
    passes: (_bytes, _isOutbound) => true,
    cut: toAll("destroy", true),
    silence: toAll("pause", true),
    /** The connections so far stay open at either end, whatever the other does, and pass nothing on for good. */
    strand() {
      broken = true;
      for (const socket of sockets) stranded.add(socket);
    },
    mend: toAll("resume", false),
  };
  onTestFinished(() => {
    server.close();
    wire.cut();
  });
  return wire;
}
