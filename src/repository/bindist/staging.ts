import { mkdtemp, readdir, rm, stat } from "node:fs/promises";
import path from "node:path";
import { makeDirectory } from "../../fsops/durable.js";
import { unlessMissing } from "../../fsops/system-error.js";

const PREFIX = ".staging-";
const ABANDONED_MILLISECONDS = 24 * 3600 * 1000;

/** A hidden temporary directory under the root, from which files can be renamed into place. Disposal removes it. */
export interface Staging extends AsyncDisposable {
  pathOf(name: string): string;
}

const remove = (directory: string): Promise<void> => rm(directory, { recursive: true, force: true });

/** Removes the staging directories that killed processes left behind. */
async function sweep(root: string): Promise<void> {
  for (const name of await readdir(root)) {
    if (!name.startsWith(PREFIX)) continue;
    const stats = await unlessMissing(stat(path.join(root, name)));
    if (stats && Date.now() - stats.mtimeMs > ABANDONED_MILLISECONDS) await remove(path.join(root, name));
  }
}

export async function openStaging(root: string): Promise<Staging> {
  await makeDirectory(root);
  await sweep(root);
  const directory = await mkdtemp(path.join(root, PREFIX));
  return { pathOf: (name) => path.join(directory, name), [Symbol.asyncDispose]: () => remove(directory) };
}
