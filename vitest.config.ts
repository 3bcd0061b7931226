import { defineConfig } from "vitest/config";

export default defineConfig({
  // Node 20 has no `await using`, so it is compiled away as in the build.
  oxc: { target: "es2023" },
  test: {
    include: ["test/**/*.test.ts"],
    // These only end a test that hangs: no test asserts on time.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    expect: { requireAssertions: true, poll: { timeout: 30_000, interval: 25 } },
  },
});
