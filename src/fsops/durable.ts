import { randomUUID } from "node:crypto";
import fs from "node:fs";
import { mkdir, rename, rm, stat } from "node:fs/promises";
import path from "node:path";
import { promisify } from "node:util";
import { hasCode } from "./system-error.js";

// Plain descriptors are used because FileHandle objects are slow enough to reduce the rate of submissions.
export const openDescriptor = promisify(fs.open);
export const flushDescriptor = promisify(fs.fsync);
const writePieces = promisify(fs.writev);

/** Writes all of `data`. One write is not enough: on a nearly full disk it writes a part and reports no error. */
export async function writeFully(descriptor: number, data: Uint8Array | Uint8Array[]): Promise<void> {
  const pieces = Array.isArray(data) ? data : [data];
  const size = pieces.reduce((sum, piece) => sum + piece.length, 0);
  if (size === 0) return;
  const { bytesWritten } = await writePieces(descriptor, pieces);
  if (bytesWritten < size) await writeFully(descriptor, Buffer.concat(pieces).subarray(bytesWritten));
}

/** Flushes a file's content, or a directory's entries. */
export async function flushPath(target: string): Promise<void> {
  const descriptor = await openDescriptor(target, "r");
  try {
    await flushDescriptor(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

/**
 * Creates a new file and flushes its content. The caller must flush the directory for the file to survive power loss.
 */
export async function createFlushedFile(file: string, data: string | Uint8Array, mode = 0o666): Promise<void> {
  const descriptor = await openDescriptor(file, "wx", mode);
  try {
    await writeFully(descriptor, typeof data === "string" ? Buffer.from(data) : data);
    await flushDescriptor(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

interface ReplaceOptions {
  readonly mode?: number;
  /** The directory for the temporary file, on the same file system. By default it is the file's own directory. */
  readonly scratch?: string;
}

/** Creates or replaces `file` atomically and flushes it to disk. Readers see either the old content or the new. */
export async function replaceFile(
  file: string,
  data: string | Uint8Array,
  options: ReplaceOptions = {},
): Promise<void> {
  const directory = path.dirname(file);
  const temporary = path.join(options.scratch ?? directory, `.draft-${randomUUID()}`);
  try {
    await createFlushedFile(temporary, data, options.mode);
    await rename(temporary, file);
  } catch (error) {
    await rm(temporary, { force: true });
    throw error;
  }
  await flushPath(directory);
}

async function makeOne(directory: string, mode: number): Promise<boolean> {
  try {
    await mkdir(directory, { mode });
  } catch (error) {
    if (hasCode(error, "EEXIST") && (await stat(directory)).isDirectory()) return false;
    throw error;
  }
  await flushPath(path.dirname(directory));
  return true;
}

/** Creates a directory and its missing parents, and flushes them to disk. Resolves to `false` if it already existed. */
export async function makeDirectory(directory: string, mode = 0o777): Promise<boolean> {
  const target = path.resolve(directory);
  try {
    return await makeOne(target, mode);
  } catch (error) {
    // Node's `recursive` option is not used, because it loops for ever under /proc, where mkdir always gives ENOENT.
    if (!hasCode(error, "ENOENT") || path.dirname(target) === target) throw error;
    await makeDirectory(path.dirname(target), mode);
    return makeOne(target, mode);
  }
}

/**
 * Renames a directory, or resolves to `false` if a non-empty one has that name. Only one of racing processes succeeds.
 */
export async function renameIfFree(from: string, to: string): Promise<boolean> {
  try {
    await rename(from, to);
    return true;
  } catch (error) {
    if (hasCode(error, "ENOTEMPTY", "EEXIST")) return false;
    throw error;
  }
}

/** Removes a directory so that no one sees it partly deleted, by first renaming it to a hidden name in `scratch`. */
export async function removeAtomically(directory: string, scratch = path.dirname(directory)): Promise<void> {
  const hidden = path.join(scratch, `.removed-${randomUUID()}`);
  await rename(directory, hidden);
  await flushPath(path.dirname(directory));
  await rm(hidden, { recursive: true, force: true });
}

/** Like `Promise.all`, but waits for every operation even if one fails, so that cleanup cannot race with the others. */
export async function allFinished(operations: readonly Promise<unknown>[]): Promise<void> {
  for (const outcome of await Promise.allSettled(operations)) {
    if (outcome.status === "rejected") throw outcome.reason;
  }
}
