import { createHash, randomBytes } from "node:crypto";
import { mkdir, readdir, rename, rm } from "node:fs/promises";
import path from "node:path";
import { unlessMissing } from "../errors/inspect.js";
import { makeDirectory, removeAtomically } from "../fsops/durable.js";
import { type Lock, tryLock } from "../fsops/lock.js";
import { sharedFlush } from "../fsops/shared-flush.js";
import { identify, liveness } from "../process/identity.js";

const LOCK_SUFFIX = ".lock";

/** They may be what fills the disk. An owner that has only stalled finds each one whole or gone. */
async function removeStagedRequests(staging: string): Promise<void> {
  for (const name of (await unlessMissing(readdir(staging))) ?? []) {
    if (name.startsWith("draft-")) await unlessMissing(removeAtomically(path.join(staging, name)));
  }
}

/**
 * One process's hidden directory for staging and for notes of the requests that it has in flight. It is named
 * `.brep-<data directory's hash>_<process identity>_<random>` and held by a lock, so that other processes can tell
 * when it has been abandoned. Recovery looks at workspaces only, and never scans the data directory.
 */
export class StagingArea {
  readonly directory: string;
  /** Makes the entries created so far survive power loss. */
  readonly flush: () => Promise<void>;
  private readonly prefix: string;
  private lock: Lock | undefined;
  private creation: Promise<void> | undefined;
  private names = 0;

  constructor(
    private readonly tempDirectory: string,
    dataDirectory: string,
  ) {
    // The way from one to the other stays the same when both are moved, or mounted somewhere else.
    const relativePath = path.relative(tempDirectory, dataDirectory);
    this.prefix = `.brep-${createHash("sha256").update(relativePath).digest("hex").slice(0, 8)}_`;
    const owner = `${identify(process.pid) ?? "unknown"}_${randomBytes(4).toString("hex")}`;
    this.directory = path.join(tempDirectory, this.prefix + owner);
    this.flush = sharedFlush(this.directory);
  }

  /** Creates the workspace; also again, after a stall lost it or a cleaning job removed it. */
  ensureExists(): Promise<void> {
    this.creation ??= (async () => {
      await makeDirectory(this.tempDirectory);
      if (!this.lock || this.lock.lost.aborted) this.lock = await tryLock(this.directory);
      await makeDirectory(this.directory);
    })().finally(() => {
      this.creation = undefined;
    });
    return this.creation;
  }

  /** A path in the workspace that nothing has used. */
  newPath(purpose: string): string {
    return path.join(this.directory, `${purpose}-${++this.names}`);
  }

  async newDirectory(purpose: string): Promise<string> {
    const directory = this.newPath(purpose);
    if (!(await unlessMissing(mkdir(directory).then(() => true)))) {
      await this.ensureExists();
      await mkdir(directory);
    }
    return directory;
  }

  /** The workspaces of all processes on this data directory, this one's included. */
  async all(): Promise<string[]> {
    const names = (await readdir(this.tempDirectory)).filter((name) => name.startsWith(this.prefix));
    const distinct = new Set(names.map((name) => path.basename(name, LOCK_SUFFIX)));
    return [...distinct].map((name) => path.join(this.tempDirectory, name));
  }

  /** Moves abandoned workspaces into this one. The rename lets only one process have each. */
  async adoptAbandoned(): Promise<void> {
    for (const other of await this.all()) {
      const state = liveness(path.basename(other).split("_")[1] ?? "");
      if (other === this.directory || state === "running") continue;
      // Of an owner on another machine or in another container, only its lock tells.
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

  /** `keep` leaves it for another process to recover. */
  async close({ keep }: { keep: boolean }): Promise<void> {
    if (!keep) await rm(this.directory, { recursive: true, force: true });
    await this.lock?.release();
  }
}
