import { defineConfig } from "vitest/config";
import tests from "./vitest.config.js";

// One at a time, since each needs the machine to itself.
export default defineConfig({
  test: {
    ...tests.test,
    include: ["test/bench/*.bench.ts"],
    maxWorkers: 1,
    testTimeout: 1_800_000,
    disableConsoleIntercept: true,
  },
});
