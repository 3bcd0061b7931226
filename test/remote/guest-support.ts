import fs from "node:fs";
import { needs } from "../support/needs.js";

/** Emulation on a busy machine is slow. This only ends a test that hangs. */
export const SLOW = { timeout: 600_000 };

/** Skips the test unless a guest can run here, and gives the release of the kernel that it will have. */
export function needsGuest(context) {
  needs(context, "bwrap", "qemu-system-x86_64", "busybox");
  const releases = fs.readdirSync("/boot").flatMap((name) => /^vmlinuz-(.*)/.exec(name)?.[1] ?? []);
  context.skip(releases.length === 0, "needs a kernel in /boot");
  return releases.sort(new Intl.Collator("en", { numeric: true }).compare).at(-1);
}
