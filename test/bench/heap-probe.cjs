// Preloaded into each thread of a process. On SIGUSR2, each collects its garbage and prints the bytes still in use.
const { writeSync } = require("node:fs");
const { isMainThread } = require("node:worker_threads");

require("node:v8").setFlagsFromString("--expose-gc");
const collect = require("node:vm").runInNewContext("gc");

function report() {
  collect();
  collect();
  const { heapUsed, external } = process.memoryUsage();
  writeSync(2, `heap ${heapUsed + external}\n`);
}

const channel = new BroadcastChannel("heap-probe");
channel.onmessage = report;
channel.unref();
if (isMainThread) {
  process.on("SIGUSR2", () => {
    channel.postMessage("");
    report();
  });
}
