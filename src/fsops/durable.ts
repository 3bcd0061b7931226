import { randomUUID } from "node:crypto";
import fs from "node:fs";
import { mkdir, rename, rm, stat } from "node:fs/promises";
import path from "node:path";
import { promisify } from "node:util";
import { hasCode } from "../errors/inspect.js";

// Plain descriptors cost far less than FileHandle objects, which shows on the request path.
export const openDescriptor = promisify(fs.open);
export const flushDescriptor = promisify(fs.fsync);
const writePieces = promisify(fs.writev);

/** Writes every byte: a nearly full disk takes a part first and fails only on the next call. */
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

/** Creates a new file and flushes its content. Its name lasts only once the caller has flushed the directory. */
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
  /** Where the new content is prepared, on the same file system. Default: beside the file, under a hidden name. */
  readonly scratch?: string;
}

/** Gives `file` this content in one step that survives power loss. Readers see the old content or the new. */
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

/** Creates a directory and its missing parents so that they survive power loss. `false` if it was there. */
export async function makeDirectory(directory: string, mode = 0o777): Promise<boolean> {
  const target = path.resolve(directory);
  try {
    return await makeOne(target, mode);
  } catch (error) {
    // Node's own recursion never ends where a parent exists but still answers ENOENT, as /proc does.
    if (!hasCode(error, "ENOENT") || path.dirname(target) === target) throw error;
    await makeDirectory(path.dirname(target), mode);
    return makeOne(target, mode);
  }
}

/** Renames a directory unless a non-empty one has that name. Of several processes that try, exactly one gets `true`. */
export async function renameIfFree(from: string, to: string): Promise<boolean> {
  try {
    await rename(from, to);
    return true;
  } catch (error) {
    if (hasCode(error, "ENOTEMPTY", "EEXIST")) return false;
    throw error;
  }
}

/** Removes a directory so that no one sees it half gone: it first moves to a hidden name in `scratch`. */
export async function removeAtomically(directory: string, scratch = path.dirname(directory)): Promise<void> {
  const hidden = path.join(scratch, `.removed-${randomUUID()}`);
  await rename(directory, hidden);
  await flushPath(path.dirname(directory));
  await rm(hidden, { recursive: true, force: true });
}

/** Like `Promise.all`, but lets every operation end before it fails, so that cleaning up cannot race with one. */
export async function allFinished(operations: readonly Promise<unknown>[]): Promise<void> {
  for (const outcome of await Promise.allSettled(operations)) {
    if (outcome.status === "rejected") throw outcome.reason;
  }
}
