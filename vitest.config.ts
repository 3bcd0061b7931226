import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";

export default defineConfig({
  // Node 20 has no `await using`, so it is compiled away as in the build.
  oxc: { target: "es2023" },
  test: {
    include: ["test/**/*.test.ts"],
    // Most tests wait for a server of theirs, so no core needs to be kept free.
    maxWorkers: Math.max(availableParallelism(), 2),
    // These only end a test that hangs: no test asserts on time.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    expect: { requireAssertions: true, poll: { timeout: 30_000, interval: 25 } },
  },
});
