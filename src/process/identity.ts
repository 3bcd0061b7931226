import { createHash } from "node:crypto";
import { readFileSync, readlinkSync } from "node:fs";
import { hasCode } from "../errors/inspect.js";

// An identity is `<machine>-<pid>-<start time>`. Unlike a bare process id, it never comes to mean another process.

/** Stands for this boot and PID namespace, within which process ids mean the same. */
function readMachine(): string | undefined {
  try {
    const scope = readFileSync("/proc/sys/kernel/random/boot_id", "utf8") + readlinkSync("/proc/self/ns/pid");
    return createHash("sha256").update(scope).digest("hex").slice(0, 16);
  } catch {
    return undefined;
  }
}

const machine = readMachine();

/** The identity of a running process, where the system has `/proc`. */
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

/** `unknown` for a process of another machine, boot or container, or one that `/proc` hides. */
export function liveness(identity: string): "running" | "ended" | "unknown" {
  if (machine === undefined || !identity.startsWith(`${machine}-`)) return "unknown";
  const current = identify(pidOf(identity));
  if (current === identity) return "running";
  return current === undefined && belongsToAnotherUser(pidOf(identity)) ? "unknown" : "ended";
}

/** Signals the process group that `pid` leads, if anything is left of it. */
export function killGroup(pid: number, signal: NodeJS.Signals = "SIGKILL"): void {
  try {
    process.kill(-pid, signal);
  } catch (error) {
    if (!hasCode(error, "ESRCH", "EPERM")) throw error;
  }
}

/** Kills the group of a process that outlived whoever started it. */
export function killOrphanedGroup(identity: string): void {
  if (liveness(identity) === "running") killGroup(pidOf(identity));
}
