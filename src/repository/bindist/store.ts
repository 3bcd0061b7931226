import { lstat, readlink, symlink } from "node:fs/promises";
import path from "node:path";
import { quote } from "../../build2/error.js";
import { flushPath, makeDirectory } from "../../fsops/durable.js";
import { acquireLock, type Lock } from "../../fsops/lock.js";
import { hasCode, unlessMissing } from "../../fsops/system-error.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { parseSnapshotName, snapshotName } from "./layout.js";
import type { Staging } from "./staging.js";
import type { LinkLocation } from "./upload.js";

const LOCK_TIMEOUT_SECONDS = 60;

/**
 * Takes the lock that every change to snapshots and links needs. It is named `.upload.lock` because our locks are
 * directories, and upstream's handler leaves a file named `upload.lock`.
 */
export const lockRoot = (root: string, signal?: AbortSignal): Promise<Lock> =>
  acquireLock(path.join(root, ".upload"), LOCK_TIMEOUT_SECONDS, { signal });

/** Resolves to the target of a symbolic link, or to `undefined` if there is no such link. */
export function targetOf(link: string): Promise<string | undefined> {
  return readlink(link).catch((error) => {
    if (hasCode(error, "ENOENT", "ENOTDIR", "EINVAL")) return undefined;
    throw error;
  });
}

/**
 * Refuses an upload whose path has a link where it needs a directory, or the reverse. That can happen because a
 * tenant's paths are one level deeper than the main repository's. The check also ensures that no write follows a link.
 */
export async function refuseConflict(root: string, { parents, config }: LinkLocation): Promise<void> {
  let relative = "";
  for (const [depth, name] of [...parents, config].entries()) {
    relative = path.join(relative, name);
    const stats = await unlessMissing(lstat(path.join(root, relative)));
    if (!stats) return;
    const fits = depth < parents.length ? stats.isDirectory() : stats.isSymbolicLink();
    if (!fits) throw new Refusal(409, `upload conflicts with ${quote(relative)}`);
  }
}

async function freeSnapshotName(directory: string, config: string, timestamp: string): Promise<string> {
  for (let number: number | undefined; ; number = (number ?? -1) + 1) {
    const name = snapshotName(config, timestamp, number);
    if (!(await unlessMissing(lstat(path.join(directory, name))))) return name;
  }
}

interface Installation {
  /** A complete, flushed directory in `staging`. */
  readonly snapshot: string;
  readonly staging: Staging;
  readonly timestamp: string;
  readonly keepPrevious: boolean;
  readonly signal: AbortSignal;
}

/**
 * Moves a snapshot into place and points the link at it. After a crash at any step, the link leads to a whole snapshot.
 */
export async function install(root: string, location: LinkLocation, installation: Installation): Promise<void> {
  const { snapshot, staging, timestamp, keepPrevious, signal } = installation;
  const directory = path.join(root, ...location.parents);
  const link = path.join(directory, location.config);

  await using lock = await lockRoot(root, signal);
  signal.throwIfAborted();
  await refuseConflict(root, location);
  await makeDirectory(directory);
  const name = await freeSnapshotName(directory, location.config, timestamp);
  const previous = await targetOf(link);
  await symlink(name, staging.pathOf("link"));

  await lock.rename(snapshot, path.join(directory, name));
  await flushPath(directory);
  await lock.rename(staging.pathOf("link"), link);
  await flushPath(directory);

  // The previous target is removed only if it is one of our snapshots, since a hand-made link may point anywhere.
  const isOurs = previous !== undefined && parseSnapshotName(previous)?.config === location.config;
  if (keepPrevious || !isOurs || previous === name) return;
  await unlessMissing(lock.rename(path.join(directory, previous), staging.pathOf("previous")));
}
