import { readdir, stat } from "node:fs/promises";
import path from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { unlessMissing } from "../../fsops/system-error.js";
import { GitError } from "./git.js";

const SIZE_CHECK_MILLISECONDS = 50;
/** What git may allocate at once, however low the limit on size. */
const LEAST_ALLOCATION_LIMIT = 64 * 1024 * 1024;

export interface DirectoryLimit {
  readonly directory: string;
  readonly maxBytes: number;
  /** Of the `GitError` for a directory that has grown too large. */
  readonly message: string;
  readonly signal: AbortSignal | undefined;
}

/** git has no limit on what it writes, so its directory is watched, and `work` is aborted when that grows too large. */
export async function withinLimit<T>(limit: DirectoryLimit, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const { directory, maxBytes, message, signal } = limit;
  const stop = new AbortController();
  const checkSize = async (): Promise<void> => {
    if ((await sizeOf(directory)) > maxBytes) throw new GitError(message);
  };
  const watch = async (): Promise<void> => {
    while (await delay(SIZE_CHECK_MILLISECONDS, true, { signal: stop.signal })) await checkSize();
  };
  const watching = watch().catch((error: unknown) => stop.abort(error));
  try {
    const result = await work(AbortSignal.any(signal ? [stop.signal, signal] : [stop.signal]));
    await checkSize();
    return result;
  } finally {
    stop.abort();
    await watching;
  }
}

/** The environment that keeps git's memory in proportion to a limit on size. */
export function allocationLimit(maxBytes: number): Record<string, string> {
  return { GIT_ALLOC_LIMIT: String(Math.max(maxBytes, LEAST_ALLOCATION_LIMIT)) };
}

/** git renames and removes files meanwhile. */
export async function sizeOf(directory: string): Promise<number> {
  let total = 0;
  for (const entry of (await unlessMissing(readdir(directory, { withFileTypes: true }))) ?? []) {
    const file = path.join(directory, entry.name);
    total += entry.isDirectory() ? await sizeOf(file) : ((await unlessMissing(stat(file)))?.size ?? 0);
  }
  return total;
}
