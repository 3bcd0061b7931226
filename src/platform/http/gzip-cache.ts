import type { FileHandle } from "node:fs/promises";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import pLimit from "p-limit";

const CHUNK_BYTES = 256 * 1024;
/** Higher levels take twice as long and save little more. */
const LEVEL = 3;
/** Files of this size are compressed one at a time, so that they occupy one thread of the pool at most. */
const LARGE_BYTES = 1024 * 1024;
const MAX_WAITING = 2;
/** The version before the latest is kept too, because clients that began with it finish with it. */
const VERSIONS_KEPT = 2;

async function compress(handle: FileHandle): Promise<Buffer> {
  const chunks: Buffer[] = [];
  const content = handle.createReadStream({ start: 0, autoClose: false, highWaterMark: CHUNK_BYTES });
  await pipeline(content, createGzip({ level: LEVEL, chunkSize: CHUNK_BYTES }), async (compressed) => {
    for await (const chunk of compressed) chunks.push(chunk);
  });
  return Buffer.concat(chunks);
}

/** Keeps compressed copies of a few files in memory. Each is made on first use, once, and off the event loop. */
export class GzipCache {
  private readonly files = new Map<string, Map<string, Promise<Buffer>>>();
  private readonly inTurn = pLimit(1);

  /**
   * Returns the compressed content of one `version` of the file `name`, or `undefined` if files change faster than they
   * can be compressed. Keep `handle` open until the promise has settled.
   */
  get(name: string, version: string, handle: FileHandle, size: number): Promise<Buffer> | undefined {
    const versions = this.files.get(name) ?? new Map<string, Promise<Buffer>>();
    const known = versions.get(version);
    if (known) return known;
    const isLarge = size >= LARGE_BYTES;
    if (isLarge && this.inTurn.pendingCount >= MAX_WAITING) return undefined;

    const copy = isLarge ? this.inTurn(compress, handle) : compress(handle);
    copy.catch(() => versions.delete(version));
    this.files.set(name, versions.set(version, copy));
    for (const old of [...versions.keys()].slice(0, -VERSIONS_KEPT)) versions.delete(old);
    return copy;
  }
}
