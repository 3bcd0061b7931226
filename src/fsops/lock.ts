import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { mkdir, readdir, rename, rm, rmdir } from "node:fs/promises";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import lockfile from "proper-lockfile";
import { flushPath } from "./durable.js";
import { giveToParentOwner } from "./ownership.js";
import { hasCode, unlessMissing } from "./system-error.js";

// proper-lockfile takes over a stale lock by checking it and then removing it, so a slow process can remove the lock
// that a faster one has just made. Here `<target>.lock` is therefore a directory in which each process takes a
// proper-lockfile lock of its own, a *claim*, under a name that is never used again. A process holds the lock if it
// finds its claim alone in there. Removing a stale claim by its name cannot touch a newer one.

/** A lock that its holder has not refreshed for this long may be taken over. */
const STALE_MILLISECONDS = 10_000;
const POLL_MILLISECONDS = 25;
const SUFFIX = ".lock";
const OPTIONS = {
  realpath: false,
  stale: STALE_MILLISECONDS,
  update: STALE_MILLISECONDS / 5,
  fs: {
    ...fs,
    // proper-lockfile calls this for each claim that is left when the process exits.
    rmdirSync(claim: string): void {
      fs.rmdirSync(claim);
      fs.rmdirSync(path.dirname(claim));
    },
  },
};

// Exceeding a file size limit raises SIGXFSZ, and proper-lockfile's exit hook would then end the process. With another
// listener present it does not, and the write just fails with EFBIG.
process.on("SIGXFSZ", () => undefined);

export class LockTimeout extends Error {
  override readonly name = "LockTimeout";
}

/** Lets processes that can see each other decide at once, without going by a claim's age. */
export interface LockOwner {
  /** Identifies this process. It becomes part of a file name. */
  readonly identity: string;
  liveness(identity: string): "running" | "ended" | "unknown";
}

/**
 * A held lock. A holder that stalls for ten seconds can lose it at any point, so a step that would harm the next holder
 * must go through `rename` or `remove`, which fail once there is one.
 */
export class Lock implements AsyncDisposable {
  constructor(
    private readonly claim: string,
    private readonly unlock: () => Promise<void>,
    /** Aborts within two seconds of running again, if the lock was taken over while this process stalled. */
    readonly lost: AbortSignal,
  ) {}

  get isHeld(): boolean {
    return !this.lost.aborted && fs.existsSync(this.claim + SUFFIX);
  }

  throwIfLost(): void {
    if (!this.isHeld) throw new Error(`${path.dirname(this.claim)} was taken over while this process stalled`);
  }

  /** Renames within the lock's file system. If that fails or the process crashes, `from` may be gone. */
  rename(from: string, to: string): Promise<void> {
    return this.take(from, (taken) => rename(taken, to));
  }

  /** Removes a file or a tree on the lock's file system in one step, and flushes its parent. */
  remove(target: string): Promise<void> {
    return this.take(target, () => flushPath(path.dirname(target)));
  }

  async release(): Promise<void> {
    await this.unlock().catch((error) => {
      if (!hasCode(error, "ERELEASED")) throw error;
    });
    await removeIfEmpty(path.dirname(this.claim));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  /** Moves `target` into a directory beside the claim. No one else can hold the lock until that directory is gone. */
  private async take(target: string, finish: (taken: string) => Promise<void>): Promise<void> {
    const taken = path.join(this.claim, "taken");
    try {
      await unlessMissing(mkdir(this.claim));
      this.throwIfLost();
      await rename(target, taken);
      await finish(taken);
    } catch (error) {
      this.throwIfLost();
      throw error;
    } finally {
      await removeTree(this.claim);
    }
  }
}

const removeTree = (target: string): Promise<void> => rm(target, { recursive: true, force: true, maxRetries: 3 });

async function removeIfEmpty(directory: string): Promise<void> {
  await rmdir(directory).catch((error) => {
    if (!hasCode(error, "ENOENT", "ENOTEMPTY", "EEXIST")) throw error;
  });
}

const createIfMissing = (directory: string): Promise<boolean> =>
  mkdir(directory).then(
    () => true,
    (error) => (hasCode(error, "EEXIST") ? false : Promise.reject(error)),
  );

/** Removes the lock of `target` unless it has a live holder, and resolves to whether it is worth trying again. */
async function removeIfStale(target: string, owner: LockOwner | undefined): Promise<boolean> {
  const directory = target + SUFFIX;
  const names = (await unlessMissing(readdir(directory))) ?? [];
  // An empty directory is about to get a claim, or belongs to a release of brep that makes none.
  if (names.length === 0 && (await lockfile.check(target, OPTIONS))) return false;
  for (const name of names) {
    const claim = path.basename(name, SUFFIX);
    const state = owner?.liveness(claim.slice(claim.indexOf("_") + 1)) ?? "unknown";
    if (state === "running") return false;
    if (state === "unknown" && (await lockfile.check(path.join(directory, claim), OPTIONS))) return false;
    await removeTree(path.join(directory, name));
  }
  await removeIfEmpty(directory);
  return true;
}

/** Takes the lock `<target>.lock`, or resolves to `undefined` if another process has it. `target` need not exist. */
export async function tryLock(target: string, owner?: LockOwner): Promise<Lock | undefined> {
  const directory = target + SUFFIX;
  const isFirst =
    (await createIfMissing(directory)) || ((await removeIfStale(target, owner)) && (await createIfMissing(directory)));
  if (!isFirst) return undefined;

  const claim = path.join(directory, `${randomBytes(8).toString("hex")}_${owner?.identity ?? ""}`);
  const loss = new AbortController();
  let lock: Lock | undefined;
  let isAlone = false;
  try {
    await giveToParentOwner(directory);
    const unlock = await lockfile.lock(claim, { ...OPTIONS, onCompromised: (error) => loss.abort(error) });
    lock = new Lock(claim, unlock, loss.signal);
    isAlone = (await readdir(directory)).join("/") === path.basename(claim) + SUFFIX;
  } catch (error) {
    // The directory is missing if a slower process removed it as stale while it was still empty.
    if (!hasCode(error, "ENOENT")) throw error;
  } finally {
    if (!isAlone) await (lock?.release() ?? removeIfEmpty(directory));
  }
  return isAlone ? lock : undefined;
}

/** Waits for the lock `<target>.lock`. Waiting is not fair, so callers in one process should queue among themselves. */
export async function acquireLock(
  target: string,
  timeoutSeconds: number,
  { owner, signal }: { owner?: LockOwner | undefined; signal?: AbortSignal | undefined } = {},
): Promise<Lock> {
  const deadline = Date.now() + timeoutSeconds * 1000;
  for (;;) {
    signal?.throwIfAborted();
    const lock = await tryLock(target, owner);
    if (lock) return lock;
    if (Date.now() >= deadline) throw new LockTimeout(`${target}.lock is still held after ${timeoutSeconds} seconds`);
    await sleep(POLL_MILLISECONDS * (0.5 + Math.random()));
  }
}
