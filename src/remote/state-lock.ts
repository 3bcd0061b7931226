import { readFile, writeFile } from "node:fs/promises";
import path from "node:path";
import { makeDirectory } from "../fsops/durable.js";
import { acquireLock, type Lock, LockTimeout } from "../fsops/lock.js";
import { unlessMissing } from "../fsops/system-error.js";
import { UserError } from "../platform/errors/user-error.js";
import { identify, liveness, thisProcess } from "../platform/process/identity.js";

/** Long enough for the lock of a server that died on another machine, or before a reboot, to go stale. */
const WAIT_SECONDS = 15;

/** Keeps a second server out of the state directory. It would treat running jobs as crashed and delete their files. */
export async function lockState(directory: string): Promise<Lock> {
  await makeDirectory(directory, 0o700);
  const holderFile = path.join(directory, "remote-server");
  const inUse = new UserError(`another server is using ${directory}`);
  if (liveness((await unlessMissing(readFile(holderFile, "utf8"))) ?? "") === "running") throw inUse;
  const lock = await acquireLock(holderFile, WAIT_SECONDS, { owner: thisProcess() }).catch((error) => {
    throw error instanceof LockTimeout ? inUse : error;
  });
  await writeFile(holderFile, identify(process.pid) ?? "");
  return lock;
}
