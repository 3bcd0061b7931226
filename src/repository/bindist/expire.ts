import { readdir, rmdir, stat } from "node:fs/promises";
import path from "node:path";
import { hasCode, unlessMissing } from "../../fsops/system-error.js";
import { CHECKSUMS_FILE, parseSnapshotName } from "./layout.js";
import { openStaging } from "./staging.js";
import { lockRoot, targetOf } from "./store.js";

async function isExpired(snapshot: string, before: Date): Promise<boolean> {
  // A snapshot that has no checksums file is still being filled by upstream's handler.
  const checksums = await unlessMissing(stat(path.join(snapshot, CHECKSUMS_FILE)));
  return checksums !== undefined && checksums.mtime <= before;
}

/** Yields the snapshots under `directory` that were made no later than `before`. Links are not followed. */
export async function* expiredSnapshots(directory: string, before: Date): AsyncIterable<string> {
  for (const entry of (await unlessMissing(readdir(directory, { withFileTypes: true }))) ?? []) {
    if (!entry.isDirectory() || entry.name.startsWith(".")) continue;
    const child = path.join(directory, entry.name);
    if (!parseSnapshotName(entry.name)) yield* expiredSnapshots(child, before);
    else if (await isExpired(child, before)) yield child;
  }
}

async function removeEmptyParents(root: string, snapshot: string): Promise<void> {
  try {
    for (let parent = path.dirname(snapshot); parent !== root; parent = path.dirname(parent)) await rmdir(parent);
  } catch (error) {
    if (!hasCode(error, "ENOTEMPTY", "EEXIST", "EBUSY")) throw error;
  }
}

/**
 * Removes an expired snapshot, the link to it, and any parent directories that become empty. Resolves to `false` if a
 * new upload has taken its name in the meantime.
 */
export async function expire(root: string, snapshot: string, before: Date): Promise<boolean> {
  // Disposal runs in reverse order, so the slow deletion of the staged files happens after the lock is released.
  await using staging = await openStaging(root);
  await using lock = await lockRoot(root);
  if (!(await isExpired(snapshot, before))) return false;

  const directory = path.dirname(snapshot);
  const link = path.join(directory, parseSnapshotName(path.basename(snapshot))?.config ?? "");
  const target = await targetOf(link);
  if (target !== undefined && path.resolve(directory, target) === snapshot) {
    await lock.remove(link);
  }
  await lock.rename(snapshot, staging.pathOf("expired"));
  await removeEmptyParents(root, snapshot);
  return true;
}
