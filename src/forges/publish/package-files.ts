import { copyFile, mkdir, readdir, realpath, stat } from "node:fs/promises";
import path from "node:path";
import { quote } from "../../build2/error.js";
import { isWithin } from "../../fsops/is-within.js";
import { hasCode } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";

interface CopyLimits {
  readonly maxBytes: number;
  readonly maxEntries: number;
  readonly signal: AbortSignal;
}

/**
 * Copies a package's directory out of a checkout. As `b dist` does, it replaces each symbolic link with what that leads
 * to, which is often outside the package. Links that lead nowhere, and git's own files, are left out.
 */
export async function copyPackage(checkout: string, subdirectory: string, target: string, limits: CopyLimits) {
  const root = await realpath(checkout);
  let [bytes, entries] = [0, 0];

  async function copy(name: string, from: string, parents: readonly string[]): Promise<void> {
    limits.signal.throwIfAborted();
    const real = await realpath(from).catch((error) => {
      if (!hasCode(error, "ENOENT", "ENOTDIR", "ELOOP")) throw error;
    });
    if (real === undefined) return;
    if (!isWithin(real, root)) throw new UserError(`the link ${quote(name)} leads outside the repository`);
    if (parents.includes(real)) throw new UserError(`the link ${quote(name)} leads to a directory that holds it`);
    const status = await stat(real);
    bytes += status.isFile() ? status.size : 0;
    if (++entries > limits.maxEntries || bytes > limits.maxBytes)
      throw new UserError(`it has more than ${limits.maxEntries} files or ${limits.maxBytes} bytes`);
    if (!status.isDirectory()) return copyFile(real, path.join(target, name));
    await mkdir(path.join(target, name), { recursive: true });
    for (const child of await readdir(real)) {
      if (!child.startsWith(".git")) await copy(path.join(name, child), path.join(real, child), [...parents, real]);
    }
  }
  // The path is not normalized, because `..` after a symbolic link leads to the parent of the link's target.
  await copy(".", `${root}/${subdirectory}`, []);
}
