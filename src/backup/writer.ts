import { createHash } from "node:crypto";
import { constants, type Dirent } from "node:fs";
import { type FileHandle, open, opendir, readlink, realpath, stat } from "node:fs/promises";
import path from "node:path";
import { pipeline } from "node:stream/promises";
import type tar from "tar-stream";
import { isWithin } from "../fsops/is-within.js";
import { unlessMissing } from "../fsops/system-error.js";
import { inodeOf } from "../intake/recovery-record.js";
import { UserError } from "../platform/errors/user-error.js";
import { SITE_PREFIX } from "./format.js";

const READ_BYTES = 256 * 1024;
/** A directory that is a file system's root has this subdirectory, which only root can read. */
const LOST_AND_FOUND = "lost+found";

type EntryFilter = (entry: Dirent) => boolean;

/** Reads an open file from its start, up to `limit` bytes if given. Several readers may share the handle. */
export async function* contentOf(handle: FileHandle, limit?: number): AsyncIterable<Buffer> {
  const size = limit ?? (await handle.stat()).size;
  for (let position = 0; position < size; ) {
    const buffer = Buffer.allocUnsafe(Math.min(READ_BYTES, size - position));
    const { bytesRead } = await handle.read(buffer, 0, buffer.length, position);
    if (bytesRead === 0) throw new UserError("a file became shorter while it was read");
    position += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

/** Lists a directory, which may be missing or very large, without the hidden names that locks and staging have. */
export async function* visibleEntries(directory: string): AsyncIterable<Dirent> {
  for await (const entry of (await unlessMissing(opendir(directory))) ?? []) {
    if (!entry.name.startsWith(".") && entry.name !== LOST_AND_FOUND) yield entry;
  }
}

/**
 * Adds the files of a running site to a backup. A `source` is a path on this machine, and a `name` is a path in the
 * restored site. Any source may vanish at any moment, and is then left out. A later entry replaces an earlier one.
 */
export class BackupWriter {
  readonly withdrawn = new Set<string>();
  /** What is wrong with the site, and so with its backup. */
  readonly problems: string[] = [];

  constructor(private readonly pack: tar.Pack) {}

  /** Adds an entry of the backup's own. Its name is not a path in the site. */
  addText(entry: string, text: string): Promise<void> {
    const content = Buffer.from(text);
    return pipeline([content], this.pack.entry({ name: entry, mode: 0o600, size: content.length }));
  }

  /** Resolves to the SHA-256 of what was added, or to `undefined` if there is no such file. It follows links. */
  async addFile(source: string, name: string): Promise<string | undefined> {
    await using handle = await unlessMissing(open(source, constants.O_RDONLY | constants.O_NONBLOCK));
    return handle && (await this.addOpenFile(handle, name));
  }

  async addOpenFile(handle: FileHandle, name: string): Promise<string | undefined> {
    const stats = await handle.stat();
    if (!stats.isFile()) return undefined;
    const hash = createHash("sha256");
    async function* hashed(): AsyncIterable<Buffer> {
      for await (const chunk of contentOf(handle, stats.size)) {
        hash.update(chunk);
        yield chunk;
      }
    }
    const header = { ...this.header(name), mode: stats.mode & 0o777, mtime: stats.mtime, size: stats.size };
    await pipeline(hashed(), this.pack.entry(header));
    return hash.digest("hex");
  }

  addLink(target: string, name: string): Promise<void> {
    return this.addEmpty({ ...this.header(name), type: "symlink", linkname: target });
  }

  /** Adds a directory without its contents. */
  async addDirectory(source: string, name: string): Promise<void> {
    const stats = await unlessMissing(stat(source));
    if (!stats) return;
    await this.addEmpty({ ...this.header(name), type: "directory", mode: stats.mode & 0o777, mtime: stats.mtime });
  }

  /** Adds a directory with all that `filter` admits below it. Links stay links. */
  addTree(source: string, name: string, filter?: EntryFilter): Promise<void> {
    return this.walk(source, name, filter, async (link, linkName) => {
      const target = await unlessMissing(readlink(link));
      if (target !== undefined) await this.addLink(target, linkName);
    });
  }

  /** Like `addTree`, for an operator's own files. Links are replaced by what they lead to, which may be anywhere. */
  addContents(source: string, name: string, filter?: EntryFilter): Promise<void> {
    return this.walk(source, name, filter, async (link, linkName) => {
      const target = await unlessMissing(realpath(link));
      if (target === undefined) this.problems.push(`${link} is left out: it leads nowhere`);
      else if (!(await stat(target)).isDirectory()) await this.addFile(target, linkName);
      else if (!isWithin(await realpath(path.dirname(link)), target)) await this.addContents(link, linkName, filter);
    });
  }

  /**
   * Adds a directory whole or not at all, and resolves to which. The site renames such a directory before it deletes
   * its files, so one that is still in its place afterwards was whole.
   */
  async addWhole(source: string, name: string, isWanted: () => Promise<boolean> = async () => true): Promise<boolean> {
    // While the directory is open, no other can get its inode.
    await using handle = await unlessMissing(open(source, "r"));
    if (!handle || !(await isWanted())) return false;
    await this.addTree(source, name);
    if ((await inodeOf(source)) === (await handle.stat({ bigint: true })).ino.toString()) return true;
    this.withdrawn.add(name);
    return false;
  }

  private async walk(
    source: string,
    name: string,
    filter: EntryFilter | undefined,
    onLink: (link: string, name: string) => Promise<void>,
  ): Promise<void> {
    await this.addDirectory(source, name);
    for await (const entry of (await unlessMissing(opendir(source))) ?? []) {
      if (filter && !filter(entry)) continue;
      const [child, childName] = [path.join(source, entry.name), path.join(name, entry.name)];
      if (entry.name.includes("\ufffd")) this.problems.push(`${child} is left out: its name is not valid UTF-8 text`);
      else if (entry.isDirectory()) await this.walk(child, childName, filter, onLink);
      else if (entry.isFile()) await this.addFile(child, childName);
      else if (entry.isSymbolicLink()) await onLink(child, childName);
    }
  }

  private header(name: string): { name: string } {
    this.withdrawn.delete(name);
    return { name: SITE_PREFIX + name };
  }

  private addEmpty(header: Parameters<tar.Pack["entry"]>[0]): Promise<void> {
    return new Promise((resolve, reject) => {
      this.pack.entry(header, (error) => (error ? reject(error) : resolve())).on("error", reject);
    });
  }
}
