import { randomUUID } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir, readdir, rename, rm } from "node:fs/promises";
import path from "node:path";
import { unlessMissing } from "../../fsops/system-error.js";

/**
 * A writer's own directory. The writer changes the repository only by renaming to or from it, and first of all takes
 * away everyone else's. So a writer that stalled and lost the lock fails at its next step instead of undoing newer
 * work, and what a crashed one left is cleared.
 */
export class WriterDirectory {
  private names = 0;

  private constructor(readonly directory: string) {}

  /** Read the repository's state only after this. */
  static async claim(parent: string): Promise<WriterDirectory> {
    const own = randomUUID();
    const writerDirectory = new WriterDirectory(path.join(parent, own));
    await mkdir(writerDirectory.directory, { recursive: true });
    for (const other of await readdir(parent)) {
      if (other !== own) await writerDirectory.revoke(path.join(parent, other));
    }
    return writerDirectory;
  }

  /** Once revoked, a workspace stays so: nothing creates missing parents under it. */
  get isRevoked(): boolean {
    return !existsSync(this.directory);
  }

  /** A path in the workspace that nothing has yet. */
  newPath(): string {
    return path.join(this.directory, String(this.names++));
  }

  /** Takes `target`, if it exists, out of the repository. It is deleted with the workspace. */
  async take(target: string): Promise<string> {
    const taken = this.newPath();
    await unlessMissing(rename(target, taken));
    return taken;
  }

  remove(): Promise<void> {
    return removeTree(this.directory);
  }

  private async revoke(other: string): Promise<void> {
    // Emptying it at once also stops a rename whose path the kernel had already resolved.
    await removeTree(await this.take(other));
  }
}

const removeTree = (target: string): Promise<void> => rm(target, { recursive: true, force: true, maxRetries: 3 });
