import { readdir, stat } from "node:fs/promises";
import path from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { unlessMissing } from "../../fsops/system-error.js";
import { GitError } from "./git.js";

const SIZE_CHECK_MILLISECONDS = 50;
/** git may always allocate this much memory at once, even if the size limit is lower. */
const LEAST_ALLOCATION_LIMIT = 64 * 1024 * 1024;

interface DirectoryLimit {
  readonly directory: string;
  readonly maxBytes: number;
  /** The message of the `GitError` that is thrown when the directory grows too large. */
  readonly message: string;
  readonly signal: AbortSignal | undefined;
}

/** Runs `work` and aborts it if the directory grows too large. git itself cannot limit how much it writes. */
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

/** Returns the environment variable that keeps git from allocating more at once than the size limit. */
export function allocationLimit(maxBytes: number): Record<string, string> {
  return { GIT_ALLOC_LIMIT: String(Math.max(maxBytes, LEAST_ALLOCATION_LIMIT)) };
}

/** Adds up the sizes of a directory's files. Files may vanish during the count, since git is still running. */
export async function sizeOf(directory: string): Promise<number> {
  let total = 0;
  for (const entry of (await unlessMissing(readdir(directory, { withFileTypes: true }))) ?? []) {
    const file = path.join(directory, entry.name);
    total += entry.isDirectory() ? await sizeOf(file) : ((await unlessMissing(stat(file)))?.size ?? 0);
  }
  return total;
}
