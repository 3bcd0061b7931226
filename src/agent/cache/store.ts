import { randomUUID } from "node:crypto";
import type { Stats } from "node:fs";
import { chmod, copyFile, link, lstat, mkdir, readdir, rename, rm, rmdir, utimes } from "node:fs/promises";
import path from "node:path";
import { hasCode, unlessMissing } from "../../fsops/system-error.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import { removeTree } from "../../sandbox/remove-tree.js";

/** A smaller file counts as this large, which limits the number of files and so the memory that their list takes. */
const LEAST_FILE_BYTES = 16 * 1024;
const UNFINISHED = "unfinished";

const weightOf = ({ size }: Stats): number => Math.max(size, LEAST_FILE_BYTES);

async function linkOrCopy(from: string, to: string): Promise<void> {
  await link(from, to).catch((error) => {
    if (hasCode(error, "EXDEV", "EPERM", "ENOTSUP")) return copyFile(from, to);
    throw error;
  });
}

/**
 * Files in folders, within a limit on their total size: the oldest go to make room. A file appears whole and never
 * changes, but it is not flushed, so a reader checks its content. Only one process may use the directory. Trouble with
 * it is logged and never thrown, because a build can do without a cache.
 */
export class CacheStore {
  /** Maps each file's path to the size that it counts for, oldest first. */
  private readonly weights = new Map<string, number>();
  private total = 0;

  private constructor(
    private readonly directory: string,
    readonly maxBytes: number,
    private readonly log: Log,
  ) {}

  static async open(directory: string, maxBytes: number, log: Log): Promise<CacheStore> {
    const store = new CacheStore(directory, maxBytes, log);
    await store.attempt(() => store.load());
    return store;
  }

  /** The path of a folder, if it exists. It stays until the agent stops, so a sandbox can mount it. */
  async find(folder: string): Promise<string | undefined> {
    const directory = path.join(this.directory, folder);
    return (await lstat(directory).catch(() => undefined))?.isDirectory() ? directory : undefined;
  }

  /** Gives a kept file a second path, which outlasts its removal from here. Resolves to whether there was such a file. */
  async restore(folder: string, name: string, target: string): Promise<boolean> {
    const file = path.join(this.directory, folder, name);
    const weight = this.weights.get(file);
    if (weight === undefined) return false;
    this.record(file, weight);
    return this.attempt(async () => {
      await utimes(file, new Date(), new Date());
      await linkOrCopy(file, target);
    });
  }

  /** Keeps a regular file, unless it is too large. No other process may be able to change it, or the path to it. */
  async save(folder: string, name: string, source: string): Promise<void> {
    const file = path.join(this.directory, folder, name);
    const draft = path.join(this.directory, UNFINISHED, randomUUID());
    await this.attempt(async () => {
      const weight = weightOf(await lstat(source));
      if (weight > this.maxBytes) return;
      await mkdir(path.dirname(draft), { recursive: true });
      // The user who runs the builds must be able to read a folder that is mounted, whatever the agent's umask is.
      if (await mkdir(path.dirname(file), { recursive: true })) await chmod(path.dirname(file), 0o755);
      await linkOrCopy(source, draft);
      await chmod(draft, 0o644);
      await utimes(draft, new Date(), new Date());
      await rename(draft, file);
      this.record(file, weight);
      await this.trim();
    });
    await this.attempt(() => rm(draft, { force: true }));
  }

  private async load(): Promise<void> {
    await removeTree(path.join(this.directory, UNFINISHED));
    const found: { file: string; weight: number; time: number }[] = [];
    for (const entry of (await unlessMissing(readdir(this.directory, { withFileTypes: true }))) ?? []) {
      if (!entry.isDirectory()) continue;
      const folder = path.join(this.directory, entry.name);
      const names = await readdir(folder);
      if (names.length === 0) await rmdir(folder);
      for (const file of names.map((name) => path.join(folder, name))) {
        const status = await lstat(file);
        found.push({ file, weight: weightOf(status), time: status.mtimeMs });
      }
    }
    for (const { file, weight } of found.sort((a, b) => a.time - b.time)) this.record(file, weight);
    await this.trim();
  }

  /** Makes a file the newest. */
  private record(file: string, weight: number): void {
    this.forget(file);
    this.weights.set(file, weight);
    this.total += weight;
  }

  private forget(file: string): void {
    this.total -= this.weights.get(file) ?? 0;
    this.weights.delete(file);
  }

  private async trim(): Promise<void> {
    for (const file of this.weights.keys()) {
      if (this.total <= this.maxBytes) return;
      this.forget(file);
      await rm(file, { force: true });
    }
  }

  private async attempt(work: () => Promise<void>): Promise<boolean> {
    try {
      await work();
      return true;
    } catch (error) {
      if (!hasCode(error, "ENOENT")) this.log.warning(`unable to use the cache: ${messageOf(error)}`);
      return false;
    }
  }
}
