import type { Writable } from "node:stream";

/** Lets the messages that are sent before the event loop moves on go out in one system call. */
export function corkBriefly(socket: Writable): void {
  if (socket.writableCorked) return;
  socket.cork();
  process.nextTick(() => socket.uncork());
}
