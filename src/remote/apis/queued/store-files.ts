import { lstatSync } from "node:fs";
import { mkdir, open, rm, writeFile } from "node:fs/promises";
import path from "node:path";
import { flushPath } from "../../../fsops/durable.js";
import { UserError } from "../../../platform/errors/user-error.js";
import { resolveWithin, type Tree } from "../../files/resolve-within.js";
import type { SelectedFile } from "../../files/select-files.js";
import type { ResultFile } from "../../queue/job.js";

const FOLDER = "files";

/** The regular files among those selected. A link to one counts as that file. */
function regularFiles(tree: Tree, selected: readonly SelectedFile[]): SelectedFile[] {
  return selected.flatMap((entry) => {
    if (entry.linkTarget === undefined) return entry.status.isFile() ? [entry] : [];
    const file = path.join(tree.root, resolveWithin(tree, entry.name) ?? "");
    const status = lstatSync(file, { throwIfNoEntry: false });
    return status?.isFile() ? [{ name: entry.name, file, status }] : [];
  });
}

/** Copies a build's files into its job's directory. The copies are numbered, so a build cannot choose their paths. */
export async function storeFiles(
  tree: Tree,
  selected: readonly SelectedFile[],
  directory: string,
  maxBytes: number,
  signal: AbortSignal,
): Promise<ResultFile[]> {
  const files = regularFiles(tree, selected);
  if (files.reduce((sum, { status }) => sum + status.size, 0) > maxBytes)
    throw new UserError(`they exceed ${maxBytes} bytes`);
  const folder = path.join(directory, FOLDER);
  // A restart may have interrupted an earlier run of this job while it was copying.
  await rm(folder, { recursive: true, force: true });
  await mkdir(folder);
  const stored: ResultFile[] = [];
  try {
    for (const { name, file, status } of files) {
      const place = path.join(FOLDER, String(stored.length));
      const copy = path.join(directory, place);
      await using source = await open(file);
      await writeFile(copy, source.createReadStream({ autoClose: false }), { mode: 0o600, signal });
      await flushPath(copy);
      stored.push({ name, mode: status.mode & 0o777, size: status.size, stored: place });
    }
  } catch (error) {
    await rm(folder, { recursive: true, force: true });
    throw error;
  }
  await flushPath(folder);
  await flushPath(directory);
  return stored;
}
