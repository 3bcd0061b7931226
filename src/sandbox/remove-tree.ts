import { lstat, readdir, rm, unlink } from "node:fs/promises";
import { IdMapping } from "./id-mapping.js";

/** `rm` asks for each file's type, which the listing gives. This halves its time; whatever fails here is left to it. */
async function unlinkFiles(directory: string): Promise<void> {
  const entries = await readdir(directory, { withFileTypes: true });
  await Promise.allSettled(
    entries.map((entry) => (entry.isDirectory() ? unlinkFiles : unlink)(`${directory}/${entry.name}`)),
  );
}

/**
 * Removes what a build left: also directories that it closed to its own user or nested deeper than a path can be,
 * and files of a container's other users.
 */
export async function removeTree(directory: string): Promise<void> {
  const status = await lstat(directory).catch(() => undefined);
  if (status?.isDirectory()) await unlinkFiles(directory).catch(() => undefined);
  try {
    await rm(directory, { recursive: true, force: true });
  } catch {
    using ids = await IdMapping.open();
    await ids.remove(directory);
  }
}
