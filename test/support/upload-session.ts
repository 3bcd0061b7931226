import { parseManifest } from "../../src/manifest/parse.js";

/** In the order of an upload's request manifest. */
export const BUILD = {
  name: "libwidget",
  version: "2.1.0",
  project: "widget",
  "target-config": "linux-clang",
  "package-config": "default",
  target: "aarch64-linux-gnu",
  "toolchain-name": "stable",
  "toolchain-version": "0.17.0",
  "repository-name": "pkg:example.net/testing",
  "machine-name": "linux-clang_16",
  "machine-summary": "Linux with Clang 16",
};

/** Runs `brep session open`, and resolves to its `session` and `challenge`. */
export async function openSession(site, more = {}) {
  const flags = Object.entries({ ...BUILD, ...more }).flatMap(([name, value]) => [`--${name}`, value]);
  const { stdout, stderr, exitCode } = await site.brep("session", "open", ...flags);
  if (exitCode !== 0) throw new Error(stderr);
  return Object.fromEntries(parseManifest(stdout));
}
