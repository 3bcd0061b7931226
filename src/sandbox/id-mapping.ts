import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFile, writeFile } from "node:fs/promises";
import os from "node:os";
import { unlessMissing } from "../fsops/system-error.js";
import { findProgram } from "../platform/process/find-program.js";
import { runProgram } from "../platform/process/run.js";
import { requireProgram } from "./launch.js";
import { type HostUser, SandboxError } from "./options.js";
import { currentUser, isRoot } from "./user.js";

const ID_COUNT = 65536;
/**
 * The first host id of root's containers if `/etc/subuid` has no range for root. Neither the shadow tools nor systemd
 * assign ids in this range.
 */
const ROOTS_FIRST_ID = 0x7000_0000;
const NAMES_PER_CALL = 500;

function userName(): string | undefined {
  try {
    return os.userInfo().username;
  } catch {
    return undefined;
  }
}

async function firstSubordinateId(file: string): Promise<number | undefined> {
  const names = [userName(), String(currentUser().uid)];
  const range = ((await unlessMissing(readFile(file, "utf8"))) ?? "")
    .split("\n")
    .map((line) => line.split(":"))
    .find(([name, , count]) => names.includes(name) && Number(count) >= ID_COUNT);
  return range ? Number(range[1]) : isRoot() ? ROOTS_FIRST_ID : undefined;
}

async function run([program = "", ...args]: readonly string[]): Promise<void> {
  const { failure, stderr } = await runProgram(program, args, { cwd: "/" });
  if (failure) throw new SandboxError(`${program} ${failure}: ${stderr.trim()}`);
}

async function writeMap(pid: number, kind: "uid" | "gid", first: number): Promise<void> {
  if (isRoot()) return writeFile(`/proc/${pid}/${kind}_map`, `0 ${first} ${ID_COUNT}\n`);
  // The user's own id is also mapped, just after the container's range, so that the container's root can pass through
  // the user's directories.
  await run([`new${kind}map`, ...[pid, 0, first, ID_COUNT, ID_COUNT, currentUser()[kind], 1].map(String)]);
}

/**
 * A user namespace that maps a container's user and group ids, 0 to 65535, to subordinate ids of the host. If the
 * current user has no subordinate ids, the container has only root, which is mapped to that user.
 */
export class IdMapping implements Disposable {
  private constructor(
    /** The host user that the container's root is mapped to. */
    readonly root: HostUser,
    /** A command prefix that runs a program as the container's root. It is empty if only one id is mapped. */
    readonly enter: readonly string[],
    private readonly close: () => void,
  ) {}

  static async open(): Promise<IdMapping> {
    const [uid, gid] = await Promise.all(["/etc/subuid", "/etc/subgid"].map(firstSubordinateId));
    if (uid === undefined || gid === undefined || !(isRoot() || findProgram("newuidmap"))) {
      return new IdMapping(currentUser(), [], () => undefined);
    }
    const nsenter = requireProgram("nsenter", "util-linux");
    // A namespace exists only while a process is in it. This shell stays in it until its standard input is closed.
    const holder = spawn(requireProgram("unshare", "util-linux"), ["--user", "/bin/sh", "-c", "echo; read line"], {
      stdio: ["pipe", "pipe", "ignore"],
      detached: true,
    });
    const close = (): void => void holder.stdin.destroy();
    try {
      await once(holder.stdout, "readable");
      if (holder.pid === undefined || holder.stdout.read() === null) {
        throw new SandboxError("this system does not let unshare make a user namespace");
      }
      await writeMap(holder.pid, "uid", uid);
      await writeMap(holder.pid, "gid", gid);
      return new IdMapping({ uid, gid }, [nsenter, `--user=/proc/${holder.pid}/ns/user`, "--"], close);
    } catch (error) {
      close();
      throw error;
    }
  }

  get hasManyIds(): boolean {
    return this.enter.length > 0;
  }

  /** Makes the container's root the owner of a directory and everything in it. */
  async own(directory: string): Promise<void> {
    if (this.hasManyIds) await this.manage(["chown", "-hR", this.ownerName({ uid: 0, gid: 0 }), "--", directory]);
  }

  /** Changes the owner of files to a user and group, given by their ids in the container. */
  async assign(files: readonly string[], owner: HostUser): Promise<void> {
    if (!this.hasManyIds || owner.uid >= ID_COUNT || owner.gid >= ID_COUNT) return;
    for (let index = 0; index < files.length; index += NAMES_PER_CALL) {
      await this.manage(["chown", "-h", this.ownerName(owner), "--", ...files.slice(index, index + NAMES_PER_CALL)]);
    }
  }

  /** Copies a directory and keeps its files' owners. The copy shares disk blocks if the file system supports that. */
  copy(from: string, to: string): Promise<void> {
    return this.manage(["cp", "-a", "--reflink=auto", "--", from, to]);
  }

  async remove(directory: string): Promise<void> {
    // Without capabilities, even the owner cannot empty a directory whose mode denies it access.
    if (!this.hasManyIds) await run(["chmod", "-R", "u+rwX", "--", directory]).catch(() => undefined);
    await this.manage(["rm", "-rf", "--", directory]);
  }

  [Symbol.dispose](): void {
    this.close();
  }

  /** Runs a host program with permission to change the container's files. */
  private manage(command: readonly string[]): Promise<void> {
    return run(isRoot() ? command : [...this.enter, ...command]);
  }

  private ownerName({ uid, gid }: HostUser): string {
    return isRoot() ? `${this.root.uid + uid}:${this.root.gid + gid}` : `${uid}:${gid}`;
  }
}
