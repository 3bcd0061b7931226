import { lchown, stat } from "node:fs/promises";
import path from "node:path";

/** A directory that a `sudo` command leaves behind must be one that the server's own user can change. */
export async function giveToParentOwner(directory: string): Promise<void> {
  if (process.getuid?.() !== 0) return;
  const { uid, gid } = await stat(path.dirname(directory));
  // A network or mapped file system may refuse this, and the command works all the same.
  if (uid !== 0) await lchown(directory, uid, gid).catch(() => undefined);
}
