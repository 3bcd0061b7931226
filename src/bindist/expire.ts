import { readdir, rename, rmdir, stat, unlink } from "node:fs/promises";
import path from "node:path";
import { hasCode, unlessMissing } from "../errors/inspect.js";
import { flushPath } from "../fsops/durable.js";
import { CHECKSUMS_FILE, parseSnapshotName } from "./layout.js";
import { openStaging } from "./staging.js";
import { lockRoot, targetOf } from "./store.js";

async function isExpired(snapshot: string, before: Date): Promise<boolean> {
  // Without checksums, upstream's handler is still filling it.
  const checksums = await unlessMissing(stat(path.join(snapshot, CHECKSUMS_FILE)));
  return checksums !== undefined && checksums.mtime <= before;
}

/** The snapshots under `directory` that were made by `before`. Follows no link. */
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

/** Removes a snapshot with its link and the directories that it leaves empty, unless an upload has just replaced it. */
export async function expire(root: string, snapshot: string, before: Date): Promise<boolean> {
  // In this order, so that the files are deleted after the lock is released.
  await using staging = await openStaging(root);
  await using _lock = await lockRoot(root);
  if (!(await isExpired(snapshot, before))) return false;

  const directory = path.dirname(snapshot);
  const link = path.join(directory, parseSnapshotName(path.basename(snapshot))?.config ?? "");
  const target = await targetOf(link);
  if (target !== undefined && path.resolve(directory, target) === snapshot) {
    await unlink(link);
    await flushPath(directory);
  }
  await rename(snapshot, staging.pathOf("expired"));
  await removeEmptyParents(root, snapshot);
  return true;
}
