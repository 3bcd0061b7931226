import { lchownSync, opendirSync, statSync } from "node:fs";
import path from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { runProgram } from "../platform/process/run.js";
import { BUILD_ID, type HostUser, type Sandbox, SandboxError } from "./options.js";

const NOBODY: HostUser = { uid: 65534, gid: 65534 };
const ENTRIES_PER_TURN = 500;

export function currentUser(): HostUser {
  return { uid: process.getuid?.() ?? -1, gid: process.getgid?.() ?? -1 };
}

export const isRoot = (): boolean => currentUser().uid === 0;

/**
 * Returns the host user that runs the command. Root uses `nobody` by default, because even without capabilities it
 * could read and change the host's files as their owner.
 */
export function hostUserOf({ user, unsandboxed }: Pick<Sandbox, "user" | "unsandboxed">): HostUser {
  const self = currentUser();
  if (isRoot()) return user ?? (unsandboxed ? self : NOBODY);
  if (user && (user.uid !== self.uid || user.gid !== self.gid)) {
    throw new SandboxError(`only root can run a command as user ${user.uid} and group ${user.gid}`);
  }
  return self;
}

/** Returns the name and ids that the command's user has in the sandbox. */
export function accountOf(sandbox: Sandbox): HostUser & { name: string } {
  const { userName } = sandbox;
  return userName === undefined
    ? { name: "build", uid: BUILD_ID, gid: BUILD_ID }
    : { name: userName, ...hostUserOf(sandbox) };
}

async function accountEntry(database: "passwd" | "group", name: string): Promise<string[]> {
  const { failure, stdout } = await runProgram("getent", [database, "--", name]);
  if (failure) throw new SandboxError(`no such ${database === "passwd" ? "user" : "group"}: ${name}`);
  return stdout.toString().split(":");
}

/** Looks up a user by name or number. `group`, if given, replaces the user's primary group. */
export async function lookUpUser(user: string, group?: string): Promise<HostUser> {
  const [, , uid, gid] = await accountEntry("passwd", user);
  return { uid: Number(uid), gid: Number(group === undefined ? gid : (await accountEntry("group", group))[2]) };
}

/**
 * Makes the sandbox's user the owner of a directory and everything in it, without following links. It does nothing
 * unless this process is root. No sandbox may be writing there, or it could swap a directory for a link.
 */
export async function chownToSandboxUser(
  directory: string,
  sandbox: Pick<Sandbox, "user" | "unsandboxed"> = {},
): Promise<void> {
  const { uid, gid } = hostUserOf(sandbox);
  if (!isRoot()) return;
  let count = 0;
  // Names are read as latin1 so that those that are not UTF-8 keep their bytes.
  const pending = [Buffer.from(directory).toString("latin1")];
  for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
    const listing = opendirSync(Buffer.from(next, "latin1"), { encoding: "latin1" });
    try {
      for (let entry = listing.readSync(); entry; entry = listing.readSync()) {
        const file = path.join(next, entry.name);
        lchownSync(Buffer.from(file, "latin1"), uid, gid);
        if (entry.isDirectory()) pending.push(file);
        if (++count % ENTRIES_PER_TURN === 0) await nextTurn();
      }
    } finally {
      listing.closeSync();
    }
  }
  lchownSync(directory, uid, gid);
}

/** Whether the permission bits let `user` pass through every directory above `file`. ACLs are not considered. */
export function canReach(file: string, user: HostUser): boolean {
  const parent = path.dirname(file);
  if (parent === file) return true;
  const { mode, uid, gid } = statSync(parent);
  const bit = uid === user.uid ? 0o100 : gid === user.gid ? 0o010 : 0o001;
  return (mode & bit) !== 0 && canReach(parent, user);
}
