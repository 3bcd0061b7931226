import { createHash, randomUUID } from "node:crypto";
import { createWriteStream, existsSync } from "node:fs";
import { opendir, rename, rm, stat, writeFile } from "node:fs/promises";
import path from "node:path";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { makeDirectory } from "../../../fsops/durable.js";
import { sha256 } from "../../../fsops/sha256.js";
import { unlessMissing } from "../../../fsops/system-error.js";
import { type AptAddress, suiteOf } from "./address.js";

/** How long an index stays after the last `InRelease` that named it. */
const KEEP_MILLISECONDS = 3600 * 1000;
const MARK_SUFFIX = ".served";

export interface Digest {
  readonly sha256sum: string;
  readonly size: number;
}

export interface StoredIndex {
  readonly plain: Digest;
  readonly compressed: Digest;
}

/** Makes a step of a pipeline that measures what passes through it. */
function meter() {
  const hash = createHash("sha256");
  let size = 0;
  async function* pass(chunks: AsyncIterable<string | Buffer>): AsyncIterable<string | Buffer> {
    for await (const chunk of chunks) {
      hash.update(chunk);
      size += Buffer.byteLength(chunk);
      yield chunk;
    }
  }
  return { pass, digest: (): Digest => ({ sha256sum: hash.digest("hex"), size }) };
}

/**
 * Keeps the indexes that clients have been told about, in files named after their hashes. A client therefore gets the
 * index that its `InRelease` names, from any server of the site and whatever has changed since. The files are not
 * flushed, because each is written again before it is named again.
 */
export class IndexStore {
  private lastSweep = 0;

  constructor(private readonly directory: string) {}

  fileOf(address: AptAddress, sha256sum: string): string {
    return `${this.prefixOf(address)}-${sha256sum}.gz`;
  }

  /** Whether this is a repository of published packages that clients may have among their sources. */
  wasServed(address: AptAddress): boolean {
    return existsSync(this.prefixOf(address) + MARK_SUFFIX);
  }

  async store(address: AptAddress, text: AsyncIterable<string>): Promise<StoredIndex> {
    await makeDirectory(this.directory, 0o700);
    await this.sweep();
    const draft = path.join(this.directory, `.draft-${randomUUID()}`);
    const [plain, compressed] = [meter(), meter()];
    try {
      await pipeline(text, plain.pass, createGzip(), compressed.pass, createWriteStream(draft));
      const index = { plain: plain.digest(), compressed: compressed.digest() };
      await rename(draft, this.fileOf(address, index.compressed.sha256sum));
      if (address.tenant === "") await writeFile(this.prefixOf(address) + MARK_SUFFIX, "");
      return index;
    } finally {
      await rm(draft, { force: true });
    }
  }

  private prefixOf(address: AptAddress): string {
    return path.join(this.directory, sha256(`${address.tenant}/${suiteOf(address)}`));
  }

  /** Removes old indexes, and the drafts of servers that were killed. */
  private async sweep(): Promise<void> {
    const oldest = Date.now() - KEEP_MILLISECONDS;
    if (this.lastSweep > oldest) return;
    this.lastSweep = Date.now();
    for await (const { name } of await opendir(this.directory)) {
      const file = path.join(this.directory, name);
      const stats = name.endsWith(MARK_SUFFIX) ? undefined : await unlessMissing(stat(file));
      if (stats && stats.mtimeMs < oldest) await rm(file, { force: true });
    }
  }
}
