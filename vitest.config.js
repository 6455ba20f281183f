import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";

// The tests run what is shipped: the build in dist/, with its worker threads and its command.
export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    server: { deps: { external: [/\/dist\//] } },
    maxWorkers: Math.min(availableParallelism(), 4),
    testTimeout: 120_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: Number(process.env.POLL_MS ?? 60_000), interval: 10 } },
  },
});
