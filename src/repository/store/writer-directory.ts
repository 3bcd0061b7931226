import { randomUUID } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir, readdir, rename, rm } from "node:fs/promises";
import path from "node:path";
import { unlessMissing } from "../../fsops/system-error.js";

/**
 * The temporary directory of the process that holds the write lock. A writer changes the repository only by renaming
 * files into or out of this directory, and starts by deleting the directories of all other writers. A writer that
 * stalled and lost the lock therefore fails at its next rename, instead of undoing newer work. The same step cleans up
 * after a writer that crashed.
 */
export class WriterDirectory {
  private names = 0;

  private constructor(readonly directory: string) {}

  /**
   * Creates a directory and revokes all others. Read the repository only afterwards, when no old writer can change it.
   */
  static async claim(parent: string): Promise<WriterDirectory> {
    const own = randomUUID();
    const writerDirectory = new WriterDirectory(path.join(parent, own));
    await mkdir(writerDirectory.directory, { recursive: true });
    for (const other of await readdir(parent)) {
      if (other !== own) await writerDirectory.revoke(path.join(parent, other));
    }
    return writerDirectory;
  }

  /** Whether another writer has deleted this directory. That is final, because nothing creates it again. */
  get isRevoked(): boolean {
    return !existsSync(this.directory);
  }

  /** Returns an unused path in this directory. */
  newPath(): string {
    return path.join(this.directory, String(this.names++));
  }

  /** Moves `target`, if it exists, out of the repository and into this directory, with which it will be deleted. */
  async take(target: string): Promise<string> {
    const taken = this.newPath();
    await unlessMissing(rename(target, taken));
    return taken;
  }

  remove(): Promise<void> {
    return removeTree(this.directory);
  }

  private async revoke(other: string): Promise<void> {
    // Deleting the directory right away also stops a rename whose path the kernel had already resolved.
    await removeTree(await this.take(other));
  }
}

const removeTree = (target: string): Promise<void> => rm(target, { recursive: true, force: true, maxRetries: 3 });
