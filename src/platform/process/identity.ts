import { readFileSync, readlinkSync } from "node:fs";
import type { LockOwner } from "../../fsops/lock.js";
import { sha256 } from "../../fsops/sha256.js";
import { hasCode } from "../../fsops/system-error.js";

// A process identity is the string `<machine>-<pid>-<start time>`. Process ids are reused, but an identity always means
// the same process, so it can be stored on disk and checked after a crash.

/** Returns a hash of the boot id and the PID namespace. Process ids are comparable only where both are the same. */
function readMachine(): string | undefined {
  try {
    const scope = readFileSync("/proc/sys/kernel/random/boot_id", "utf8") + readlinkSync("/proc/self/ns/pid");
    return sha256(scope).slice(0, 16);
  } catch {
    return undefined;
  }
}

const machine = readMachine();

/** Returns the identity of a process, or `undefined` if it is not running or the system has no `/proc`. */
export function identify(pid: number): string | undefined {
  if (machine === undefined) return undefined;
  try {
    const status = readFileSync(`/proc/${pid}/stat`, "latin1");
    const fields = status.slice(status.lastIndexOf(")") + 2).split(" ");
    return fields[0] === "Z" ? undefined : `${machine}-${pid}-${fields[19]}`;
  } catch {
    return undefined;
  }
}

const pidOf = (identity: string): number => Number(identity.split("-")[1]);

function belongsToAnotherUser(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return false;
  } catch (error) {
    return hasCode(error, "EPERM");
  }
}

/**
 * Says whether a process still runs. The answer is `unknown` if it belongs to another machine, boot or container, or if
 * `/proc` hides it from this user.
 */
export function liveness(identity: string): "running" | "ended" | "unknown" {
  if (machine === undefined || !identity.startsWith(`${machine}-`)) return "unknown";
  const current = identify(pidOf(identity));
  if (current === identity) return "running";
  return current === undefined && belongsToAnotherUser(pidOf(identity)) ? "unknown" : "ended";
}

/** A lock with this owner is never taken from a process that visibly runs, however long that process stalls. */
export const thisProcess = (): LockOwner => ({ identity: identify(process.pid) ?? "", liveness });

/** Sends a signal to the process group that `pid` leads. A group that has already ended is no error. */
export function killGroup(pid: number, signal: NodeJS.Signals = "SIGKILL"): void {
  try {
    process.kill(-pid, signal);
  } catch (error) {
    if (!hasCode(error, "ESRCH", "EPERM")) throw error;
  }
}

/** Kills the process group of a process that a crashed server left behind, if that process still runs. */
export function killOrphanedGroup(identity: string): void {
  if (liveness(identity) === "running") killGroup(pidOf(identity));
}
