import { defineConfig } from "vitest/config";
import all from "./vitest.config.js";

/** The tests that need no system package and together end within a minute on two cores. */
const QUICK = [
  "test/agent/{arguments,closure,recipe}.test.ts",
  "test/build2/*.test.ts",
  "test/builds/{buildtab,log-excerpt}.test.ts",
  "test/cli/manifest.test.ts",
  "test/config/*.test.ts",
  "test/fsops/*.test.ts",
  "test/handlers/{ci,submit}.test.ts",
  "test/manifest/*.test.ts",
  "test/pages/markup.test.ts",
  "test/platform/net/allow-list.test.ts",
  "test/project/project.test.ts",
  "test/remote/{config,make-arguments}.test.ts",
  "test/repository/catalog.test.ts",
  "test/sandbox/policy.test.ts",
];

export default defineConfig({ ...all, test: { ...all.test, include: QUICK } });
