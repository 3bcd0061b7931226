import { randomBytes } from "node:crypto";
import { mkdir, readdir, rename, rm } from "node:fs/promises";
import path from "node:path";
import { makeDirectory, removeAtomically } from "../fsops/durable.js";
import { type Lock, tryLock } from "../fsops/lock.js";
import { sha256 } from "../fsops/sha256.js";
import { sharedFlush } from "../fsops/shared-flush.js";
import { unlessMissing } from "../fsops/system-error.js";
import { identify, liveness } from "../platform/process/identity.js";

const LOCK_SUFFIX = ".lock";

/**
 * Deletes the staged requests of an abandoned staging area, since they may be what has filled the disk. Each is removed
 * atomically, so an owner that had only stalled can never commit a partly deleted one.
 */
async function removeStagedRequests(directory: string): Promise<void> {
  for (const name of (await unlessMissing(readdir(directory))) ?? []) {
    if (name.startsWith("draft-")) await unlessMissing(removeAtomically(path.join(directory, name)));
  }
}

/**
 * The hidden directory in which one process keeps its staged requests and recovery records. Its name is `.brep-<data
 * directory's hash>_<process identity>_<random>`, and the process holds a lock on it. Other processes use the identity
 * and the lock to tell when it is abandoned. Recovery reads only staging areas, so it never has to scan the data
 * directory.
 */
export class StagingArea {
  readonly directory: string;
  /** Flushes the directory, so that the files created in it so far survive a power loss. */
  readonly flush: () => Promise<void>;
  private readonly prefix: string;
  private lock: Lock | undefined;
  private creation: Promise<void> | undefined;
  private nameCount = 0;

  constructor(
    private readonly tempDirectory: string,
    dataDirectory: string,
  ) {
    // Inboxes may share a temporary directory, so the prefix identifies the data directory. It uses the relative path,
    // which stays the same when both directories are moved or mounted elsewhere.
    const relativePath = path.relative(tempDirectory, dataDirectory);
    this.prefix = `.brep-${sha256(relativePath).slice(0, 8)}_`;
    const owner = `${identify(process.pid) ?? "unknown"}_${randomBytes(4).toString("hex")}`;
    this.directory = path.join(tempDirectory, this.prefix + owner);
    this.flush = sharedFlush(this.directory);
  }

  /** Creates and locks the directory. Call it again to replace one that was adopted during a stall, or deleted. */
  ensureExists(): Promise<void> {
    this.creation ??= (async () => {
      await makeDirectory(this.tempDirectory);
      if (!this.lock?.isHeld) this.lock = await tryLock(this.directory);
      await makeDirectory(this.directory);
    })().finally(() => {
      this.creation = undefined;
    });
    return this.creation;
  }

  /** Returns an unused path in the staging area, whose name starts with `purpose`. */
  newPath(purpose: string): string {
    return path.join(this.directory, `${purpose}-${++this.nameCount}`);
  }

  async newDirectory(purpose: string): Promise<string> {
    const directory = this.newPath(purpose);
    if (!(await unlessMissing(mkdir(directory).then(() => true)))) {
      await this.ensureExists();
      await mkdir(directory);
    }
    return directory;
  }

  /** Lists the staging areas of all the processes that use this data directory, including this one. */
  async all(): Promise<string[]> {
    const names = (await readdir(this.tempDirectory)).filter((name) => name.startsWith(this.prefix));
    const distinct = new Set(names.map((name) => path.basename(name, LOCK_SUFFIX)));
    return [...distinct].map((name) => path.join(this.tempDirectory, name));
  }

  /**
   * Moves the staging areas of crashed processes into this one, for recovery. Each is moved by a rename, so only one
   * process can get it.
   */
  async adoptAbandoned(): Promise<void> {
    for (const other of await this.all()) {
      const state = liveness(path.basename(other).split("_")[1] ?? "");
      if (other === this.directory || state === "running") continue;
      // If the owner runs on another machine or in another container, only its lock shows whether it is alive.
      const lock = state === "unknown" ? await tryLock(other) : undefined;
      if (state === "unknown" && !lock) continue;
      try {
        await removeStagedRequests(other);
        await this.ensureExists();
        await unlessMissing(rename(other, this.newPath("adopted")));
      } finally {
        await (lock ? lock.release() : rm(other + LOCK_SUFFIX, { recursive: true, force: true }));
      }
    }
  }

  /** Removes the staging area and unlocks it. With `keep`, it stays on disk for another process to recover. */
  async close({ keep }: { keep: boolean }): Promise<void> {
    if (!keep) await rm(this.directory, { recursive: true, force: true });
    await this.lock?.release();
  }
}
