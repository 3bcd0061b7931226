import { rm } from "node:fs/promises";
import { IdSpace } from "./id-space.js";

/**
 * Removes what a build left: also directories that it closed to its own user or nested deeper than a path can be,
 * and files of a container's other users.
 */
export async function removeTree(directory: string): Promise<void> {
  try {
    await rm(directory, { recursive: true, force: true });
  } catch {
    using ids = await IdSpace.open();
    await ids.remove(directory);
  }
}
