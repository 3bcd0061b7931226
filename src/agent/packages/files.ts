import {
  copyFile,
  lstat,
  mkdir,
  readdir,
  readFile,
  readlink,
  realpath,
  rm,
  symlink,
  utimes,
  writeFile,
} from "node:fs/promises";
import path from "node:path";
import { isLatestSnapshot } from "../../build2/standard-version.js";
import { isWithin } from "../../fsops/is-within.js";
import { sha256Of } from "../../fsops/sha256.js";
import { hasCode, unlessMissing } from "../../fsops/system-error.js";
import { packTar } from "../../platform/archive/pack-tar.js";
import { UserError } from "../../platform/errors/user-error.js";
import { Git } from "../../sources/git/git.js";
import { isPointer, POINTER_SIZE_LIMIT } from "../../sources/lfs/pointer.js";

/** Splits what git prints with `-z`. */
export const namesIn = (output: Buffer): string[] => output.toString().split("\0").filter(Boolean);

async function walk(root: string): Promise<string[]> {
  const files: string[] = [];
  for (const entry of await readdir(root, { withFileTypes: true })) {
    if (entry.name === ".git") continue;
    if (!entry.isDirectory()) files.push(entry.name);
    else for (const file of await listFiles(path.join(root, entry.name), false)) files.push(`${entry.name}/${file}`);
  }
  return files;
}

/** Lists the files and links under `root`, relative to it. With `isGit`, files that git ignores are left out. */
export async function listFiles(root: string, isGit: boolean): Promise<string[]> {
  if (!isGit) return walk(root);
  const git = new Git(root, { trusted: true });
  const command = ["ls-files", "-z", "--cached", "--others", "--exclude-standard"];
  const files: string[] = [];
  for (const name of new Set(namesIn(await git.run(command, `unable to list ${root}`, { outputLimit: 2 ** 29 })))) {
    const status = await unlessMissing(lstat(path.join(root, name)));
    // git lists a submodule as one entry.
    const isSubmodule = status?.isDirectory() && (await unlessMissing(lstat(path.join(root, name, ".git"))));
    if (isSubmodule) for (const file of await listFiles(path.join(root, name), true)) files.push(path.join(name, file));
    else if (status && !status.isDirectory()) files.push(name);
  }
  return files;
}

/** Refuses a Git LFS pointer. A clone made without Git LFS has those for files, and a build might wrongly pass. */
async function refuseLfsPointer(file: string): Promise<void> {
  if (!isPointer(await readFile(file))) return;
  const git = new Git(path.dirname(file), { trusted: true });
  const { failure, stdout } = await git.attempt(["check-attr", "-z", "filter", "--", path.basename(file)]);
  // A file that looks like a pointer is accepted only if git confirms that it is not kept in LFS.
  if (!failure && namesIn(stdout)[2] !== "lfs") return;
  const advice = failure ? "take the sources from a clone with Git LFS" : "run 'git lfs pull' in its repository";
  throw new UserError(`${file} is a Git LFS pointer, not the file that it stands for: ${advice}`);
}

/** Copies `files`, links as links, and resolves to a SHA-256 of the copy's names, modes and contents. */
export async function copyFiles(root: string, files: readonly string[], target: string): Promise<string> {
  const links: string[] = [];
  await mkdir(target, { recursive: true });
  for (const name of files) {
    const [from, to] = [path.join(root, name), path.join(target, name)];
    const status = await lstat(from);
    if (status.isFile() && status.size < POINTER_SIZE_LIMIT) await refuseLfsPointer(from);
    await mkdir(path.dirname(to), { recursive: true });
    if (status.isSymbolicLink()) links.push(name);
    else if (status.isFile()) await copyFile(from, to).then(() => utimes(to, status.atime, status.mtime));
  }
  // Links come last, so that no file is written through one.
  for (const name of links) {
    await symlink(await readlink(path.join(root, name)), path.join(target, name)).catch((error) => {
      if (!hasCode(error, "EEXIST")) throw error;
    });
  }
  return sha256Of(packTar(target, { modified: new Date(0) }));
}

/** Replaces a `.z` snapshot version in a manifest. build2 would ask git for it, but a build has no `.git`. */
export async function pinVersion(tree: string, subdirectory: string, version: string): Promise<void> {
  const directory = await realpath(path.join(tree, subdirectory));
  const file = path.join(directory, "manifest");
  const root = await realpath(tree);
  if (!isWithin(directory, root) || !isWithin(await realpath(file), root)) {
    throw new UserError(`${path.join(subdirectory, "manifest")} leads outside its repository`);
  }
  const text = await readFile(file, "utf8");
  const pinned = text.replace(/^([ \t]*version[ \t]*:[ \t]*)(\S+)/gm, (line, start: string, written: string) =>
    isLatestSnapshot(written) ? start + version : line,
  );
  if (pinned === text) return;
  await rm(file);
  await writeFile(file, pinned);
}
