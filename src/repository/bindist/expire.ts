import { readdir, rmdir, stat } from "node:fs/promises";
import path from "node:path";
import { hasCode, unlessMissing } from "../../fsops/system-error.js";
import { CHECKSUMS_FILE, parseSnapshotName } from "./layout.js";
import type { PackageVersion } from "./list.js";
import { openStaging } from "./staging.js";
import { lockRoot, targetOf } from "./store.js";

/** The number of names in `DISTRIBUTION/OS-RELEASE/PROJECT/NAME/VERSION`. A tenant's paths have one more. */
const MAIN_DEPTH = 5;

export interface ExpiryRule {
  /** Only snapshots that were made no later than this expire. */
  readonly before: Date;
  /** Whether a tenant or version has been removed. Until then, the latest snapshot of each configuration stays. */
  isGone(owner: PackageVersion): Promise<boolean>;
}

function ownerOf(root: string, snapshot: string): PackageVersion | undefined {
  const parents = path.relative(root, path.dirname(snapshot)).split("/");
  const [project = "", name = "", version = ""] = parents.slice(-3);
  if (parents.length === MAIN_DEPTH) return { project, name, version };
  return parents.length === MAIN_DEPTH + 1 ? { tenant: parents[0] ?? "", project, name, version } : undefined;
}

/** Returns the link of the snapshot's configuration if it points to this snapshot, which is then the latest. */
async function linkTo(snapshot: string): Promise<string | undefined> {
  const directory = path.dirname(snapshot);
  const link = path.join(directory, parseSnapshotName(path.basename(snapshot))?.config ?? "");
  const target = await targetOf(link);
  return target !== undefined && path.resolve(directory, target) === snapshot ? link : undefined;
}

async function isExpired(root: string, snapshot: string, { before, isGone }: ExpiryRule): Promise<boolean> {
  // A snapshot that has no checksums file is still being filled by upstream's handler.
  const checksums = await unlessMissing(stat(path.join(snapshot, CHECKSUMS_FILE)));
  if (checksums === undefined || checksums.mtime > before) return false;
  if ((await linkTo(snapshot)) === undefined) return true;
  const owner = ownerOf(root, snapshot);
  return owner !== undefined && isGone(owner);
}

/** Yields the expired snapshots under `directory`. Links are not followed. */
export async function* expiredSnapshots(root: string, rule: ExpiryRule, directory = root): AsyncIterable<string> {
  for (const entry of (await unlessMissing(readdir(directory, { withFileTypes: true }))) ?? []) {
    if (!entry.isDirectory() || entry.name.startsWith(".")) continue;
    const child = path.join(directory, entry.name);
    if (!parseSnapshotName(entry.name)) yield* expiredSnapshots(root, rule, child);
    else if (await isExpired(root, child, rule)) yield child;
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
export async function expire(root: string, snapshot: string, rule: ExpiryRule): Promise<boolean> {
  // Disposal runs in reverse order, so the slow deletion of the staged files happens after the lock is released.
  await using staging = await openStaging(root);
  await using lock = await lockRoot(root);
  if (!(await isExpired(root, snapshot, rule))) return false;

  const link = await linkTo(snapshot);
  if (link !== undefined) await lock.remove(link);
  await lock.rename(snapshot, staging.pathOf("expired"));
  await removeEmptyParents(root, snapshot);
  return true;
}
