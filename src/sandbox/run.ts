import { statSync } from "node:fs";
import { mkdtemp } from "node:fs/promises";
import os from "node:os";
import path from "node:path";
import { launchBuild } from "./launch.js";
import { type RunControls, type Sandbox, SandboxError, type SandboxResult } from "./options.js";
import { removeTree } from "./remove-tree.js";
import { supervise } from "./supervise.js";
import { chownToSandboxUser, hostUserOf, isRoot } from "./user.js";

async function runInTemporaryDirectory(command: readonly string[], options: Sandbox & RunControls) {
  const work = await mkdtemp(path.join(os.tmpdir(), "brep-work-"));
  try {
    return await runSandboxed(command, { ...options, work });
  } finally {
    await removeTree(work);
  }
}

/** Runs a command, with no shell, in a new sandbox. When this settles, none of the sandbox's processes is left. */
export async function runSandboxed(
  command: readonly string[],
  options: Sandbox & RunControls = {},
): Promise<SandboxResult> {
  const { work, unsandboxed, limits = {} } = options;
  if (command.length === 0) throw new SandboxError("no command to run");
  if (unsandboxed && work === undefined) return runInTemporaryDirectory(command, options);
  const { uid } = hostUserOf(options);
  if (work !== undefined && isRoot() && uid !== 0 && statSync(work).uid !== uid)
    await chownToSandboxUser(work, options);
  return supervise((own) => launchBuild(command, options, own), limits, options);
}
