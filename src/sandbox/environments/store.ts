import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { makeDirectory } from "../../fsops/durable.js";
import { type Lock, tryLock } from "../../fsops/lock.js";
import { hasCode } from "../../fsops/system-error.js";
import { thisProcess } from "../../platform/process/identity.js";
import { IdMapping } from "../id-mapping.js";
import { isAbandoned, markerName, startHeartbeat } from "./marker.js";

const LOCK_POLL_MILLISECONDS = 50;

export interface StoredEnvironment {
  readonly digest: string;
  /** How many builds have used the environment. */
  readonly uses: number;
  /** How many builds are using it at the moment. */
  readonly users: number;
  readonly lastUsed: Date;
}

export interface ScratchDirectory extends AsyncDisposable {
  readonly path: string;
}

const namesIn = (directory: string): string[] => {
  try {
    return fs.readdirSync(directory);
  } catch (error) {
    if (hasCode(error, "ENOENT")) return [];
    throw error;
  }
};

/**
 * The root file systems on disk, which any number of processes may share. The layout under `v1/` is:
 *
 *     DIGEST/root/    the tree; DIGEST appears only once it is complete
 *     DIGEST/kernel…  or, in place of a tree, the files that a guest starts from
 *     DIGEST/users/   a marker for each build that is using it
 *     DIGEST/uses     grows by a byte with each use, so its size is the count and its time the last use
 *     scratch/        markers that are directories: trees being made or removed, private copies, answers to requests
 */
export class EnvironmentStore {
  private readonly directory: string;

  constructor(directory: string) {
    this.directory = path.resolve(directory, "v1");
  }

  pathOf(digest: string, ...parts: string[]): string {
    return path.join(this.directory, digest, ...parts);
  }

  /**
   * Marks an environment as in use until the result is disposed of, or returns `undefined` if it does not exist. This
   * needs no lock; `removeIfUnused` explains why.
   */
  use(digest: string): Disposable | undefined {
    const marker = this.pathOf(digest, "users", markerName());
    try {
      fs.writeFileSync(marker, "");
    } catch (error) {
      if (hasCode(error, "ENOENT")) return undefined;
      throw error;
    }
    const heartbeat = startHeartbeat(marker);
    const release = (): void => {
      heartbeat[Symbol.dispose]();
      fs.rmSync(marker, { force: true });
    };
    try {
      fs.appendFileSync(this.pathOf(digest, "uses"), ".");
    } catch (error) {
      release();
      throw error;
    }
    return { [Symbol.dispose]: release };
  }

  /** Waits until no one else is making, changing, copying or removing this environment. */
  async lock(digest: string, signal?: AbortSignal): Promise<Lock> {
    await makeDirectory(this.directory);
    for (;;) {
      signal?.throwIfAborted();
      const lock = await tryLock(this.pathOf(digest), thisProcess());
      if (lock) return lock;
      await sleep(LOCK_POLL_MILLISECONDS);
    }
  }

  /**
   * Creates a directory that is removed when disposed of, or by `collect` after a crash. Other host users are kept out
   * of it, because a set-user-id program in an unpacked tree would let them become the container's root.
   */
  scratch(): ScratchDirectory {
    const directory = this.pathOf("scratch", markerName());
    fs.mkdirSync(path.dirname(directory), { recursive: true });
    fs.mkdirSync(directory, 0o700);
    const heartbeat = startHeartbeat(directory);
    const dispose = (): Promise<void> => this.remove(directory).finally(() => heartbeat[Symbol.dispose]());
    return { path: directory, [Symbol.asyncDispose]: dispose };
  }

  /** Lists the stored environments, the most recently used first. */
  list(): StoredEnvironment[] {
    return namesIn(this.directory)
      .filter((name) => /^[0-9a-f]{64}$/.test(name))
      .map((digest) => {
        const uses = fs.statSync(this.pathOf(digest, "uses"), { throwIfNoEntry: false });
        const users = this.markersIn(digest, "users").filter((marker) => !isAbandoned(marker)).length;
        return { digest, uses: uses?.size ?? 0, users, lastUsed: uses?.mtime ?? new Date(0) };
      })
      .sort((a, b) => b.lastUsed.getTime() - a.lastUsed.getTime());
  }

  /**
   * Removes the scratch directories of crashed processes. Then removes the least recently used environments that are
   * idle, until `keep` remain, and resolves to their digests.
   */
  async collect(keep: number): Promise<string[]> {
    for (const leftover of this.markersIn("scratch").filter(isAbandoned)) await this.remove(leftover);
    const stored = this.list();
    const removed: string[] = [];
    for (const { digest } of stored.reverse()) {
      if (stored.length - removed.length > keep && (await this.removeIfUnused(digest))) removed.push(digest);
    }
    return removed;
  }

  // This cannot race with `use`: removing `users/` fails while it holds a marker, and once it is gone, `use` can add no
  // marker to it.
  private async removeIfUnused(digest: string): Promise<boolean> {
    await using trash = this.scratch();
    await using lock = await tryLock(this.pathOf(digest), thisProcess());
    if (!lock || !fs.existsSync(this.pathOf(digest))) return false;
    for (const marker of this.markersIn(digest, "users").filter(isAbandoned)) fs.rmSync(marker, { force: true });
    try {
      fs.rmdirSync(this.pathOf(digest, "users"));
    } catch (error) {
      if (hasCode(error, "ENOTEMPTY")) return false;
      if (!hasCode(error, "ENOENT")) throw error;
    }
    fs.renameSync(this.pathOf(digest), path.join(trash.path, digest));
    return true;
  }

  private markersIn(name: string, ...parts: string[]): string[] {
    return namesIn(this.pathOf(name, ...parts)).map((marker) => this.pathOf(name, ...parts, marker));
  }

  private async remove(directory: string): Promise<void> {
    if (namesIn(directory).length === 0) return fs.rmSync(directory, { recursive: true, force: true });
    using ids = await IdMapping.open();
    await ids.remove(directory);
  }
}
