import { statSync } from "node:fs";
import { mkdtemp } from "node:fs/promises";
import os from "node:os";
import path from "node:path";
import { runContainer } from "./container.js";
import { launchBuild } from "./launch.js";
import { type RunControls, type Sandbox, SandboxError, type SandboxResult } from "./options.js";
import { removeTree } from "./remove-tree.js";
import { chownToSandboxUser, hostUserOf, isRoot } from "./user.js";
import { GuestRunner } from "./vm/runner.js";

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
  await using guests = new GuestRunner();
  return await runInBuild(command, options, guests);
}

/** Like `runSandboxed`, for one of a build's commands. If they run in a guest, `guests` keeps that between them. */
export async function runInBuild(
  command: readonly string[],
  options: Sandbox & RunControls,
  guests: GuestRunner,
): Promise<SandboxResult> {
  const { work, unsandboxed, guest, limits = {} } = options;
  if (command.length === 0) throw new SandboxError("no command to run");
  if (unsandboxed && guest) throw new SandboxError("a guest cannot be used without the sandbox");
  if (unsandboxed && work === undefined) return runInTemporaryDirectory(command, options);
  const { uid } = hostUserOf(options);
  if (work !== undefined && isRoot() && uid !== 0 && statSync(work).uid !== uid)
    await chownToSandboxUser(work, options);
  if (guest) return guests.run(command, guest, options);
  return runContainer((own) => launchBuild(command, options, own), limits, options);
}
