import { execFile } from "node:child_process";
import { rm } from "node:fs/promises";
import { promisify } from "node:util";

/** Removes what a build left, even directories that it closed to its own user or nested deeper than a path can be. */
export async function removeTree(directory: string): Promise<void> {
  try {
    await rm(directory, { recursive: true, force: true });
  } catch {
    const run = promisify(execFile);
    await run("chmod", ["-R", "u+rwX", "--", directory]).catch(() => undefined);
    await run("rm", ["-rf", "--", directory]);
  }
}
