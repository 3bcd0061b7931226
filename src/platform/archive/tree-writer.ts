import fs from "node:fs";
import path from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { hasCode } from "../../fsops/system-error.js";
import { ArchiveError, type Entry, type Extracted, type ExtractOptions } from "./entry.js";

// File calls here are synchronous, which is several times faster for small files. The writer yields to the event loop
// after working for this long.
const BUSY_MILLISECONDS = 10;

type EntryContent = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

const unsafe = (name: string, problem: string): ArchiveError =>
  new ArchiveError("unsafe", `archive entry ${JSON.stringify(name.slice(0, 300))} ${problem}`);

const partsOf = (name: string): string[] => name.split("/").filter((part) => part !== "" && part !== ".");
const timeOf = ({ modified }: Entry): Date => new Date(Number.isNaN(new Date(modified).getTime()) ? 0 : modified);

function checkedName(name: string): string {
  if (name.startsWith("/")) throw unsafe(name, "has an absolute path");
  if (/[\0\ufffd]/.test(name)) throw unsafe(name, "has a name that is not valid UTF-8 text");
  const parts = partsOf(name);
  if (parts.includes("..")) throw unsafe(name, "leads outside the archive");
  return parts.join("/");
}

/**
 * Writes archive entries under a root directory, which may already have content. No write can escape the root: every
 * parent is checked to be a real directory, a directory is never replaced, and an existing file or link is removed and
 * not written through.
 */
export class TreeWriter {
  private readonly directories = new Set(["."]);
  private readonly files = new Set<string>();
  private readonly listedDirectories: Entry[] = [];
  private readonly symlinks = new Map<string, Entry>();
  private entries = 0;
  private bytes = 0;
  private lastPause = performance.now();

  constructor(
    private readonly root: string,
    private readonly options: ExtractOptions,
  ) {
    fs.mkdirSync(root, { recursive: true });
  }

  async add(given: Entry, content: EntryContent): Promise<void> {
    await this.pause();
    const entry = { ...given, name: checkedName(given.name) };
    this.count();
    if (entry.name === "" && entry.type === "directory") return;
    if (entry.type === "special" && this.options.skipSpecial) return;
    if (entry.name === "") throw unsafe(given.name, "has no name");
    try {
      await this.write(entry, content);
    } catch (error) {
      throw hasCode(error, "ENAMETOOLONG") ? unsafe(entry.name, "has too long a name") : error;
    }
    this.options.onEntry?.(entry);
  }

  /** Creates the symbolic links and sets the directories' modes and times. Call it after the last entry is added. */
  async finish(): Promise<Extracted> {
    for (const entry of this.symlinks.values()) {
      if ((this.options.links ?? "inside") === "inside" && !this.staysInside(entry)) {
        throw unsafe(entry.name, `is a link to ${JSON.stringify(entry.target)}, which may be outside the archive`);
      }
      await this.pause();
      fs.symlinkSync(entry.target ?? "", this.clearPath(entry.name));
      fs.lutimesSync(this.pathOf(entry.name), timeOf(entry), timeOf(entry));
    }
    for (const entry of this.listedDirectories) {
      await this.pause();
      // The owner always gets full access, or the tree could not be removed later.
      fs.chmodSync(this.pathOf(entry.name), (entry.mode & 0o1777) | 0o700);
      fs.utimesSync(this.pathOf(entry.name), timeOf(entry), timeOf(entry));
    }
    return { entries: this.entries, bytes: this.bytes };
  }

  private async write(entry: Entry, content: EntryContent): Promise<void> {
    const { name, type, target = "" } = entry;
    if (type === "special") throw unsafe(name, "is not a file, directory or link");
    this.symlinks.delete(name);
    if (type === "directory") {
      this.makeDirectory(name, name);
      this.listedDirectories.push(entry);
      return;
    }
    this.makeDirectory(path.dirname(name), name);
    if (type === "file") return this.writeFile(entry, content);
    if (type === "hardlink") return this.writeHardLink(name, target);
    if (this.options.links === "none") throw unsafe(name, "is a symbolic link");
    if (!/^[^\0]+$/.test(target) || Buffer.byteLength(target) > 4095) throw unsafe(name, "is an invalid link");
    this.clearPath(name);
    this.symlinks.set(name, entry);
  }

  private async writeFile(entry: Entry, content: EntryContent): Promise<void> {
    if (entry.size > this.options.maxBytes - this.bytes) throw this.tooLarge();
    const file = this.clearPath(entry.name);
    const descriptor = fs.openSync(file, "wx", 0o600);
    try {
      for await (const chunk of content) {
        this.bytes += chunk.length;
        if (this.bytes > this.options.maxBytes) throw this.tooLarge();
        fs.writeFileSync(descriptor, chunk);
        this.options.signal?.throwIfAborted();
      }
      fs.fchmodSync(descriptor, entry.mode & 0o777);
      fs.futimesSync(descriptor, timeOf(entry), timeOf(entry));
      this.files.add(entry.name);
    } catch (error) {
      fs.rmSync(file, { force: true });
      throw error;
    } finally {
      fs.closeSync(descriptor);
    }
  }

  private writeHardLink(name: string, target: string): void {
    const original = partsOf(target).join("/");
    if (target.startsWith("/") || !this.files.has(original)) {
      throw unsafe(name, `is a hard link to ${JSON.stringify(target)}, which is not a file of the archive`);
    }
    if (original === name) return;
    fs.linkSync(this.pathOf(original), this.clearPath(name));
    this.files.add(name);
  }

  private makeDirectory(directory: string, forEntry: string): void {
    if (this.directories.has(directory)) return;
    let name = "";
    for (const part of directory.split("/")) {
      name += name ? `/${part}` : part;
      if (this.directories.has(name)) continue;
      const existing = fs.lstatSync(this.pathOf(name), { throwIfNoEntry: false });
      if (this.symlinks.has(name) || (existing && !existing.isDirectory())) {
        throw unsafe(forEntry, `needs ${JSON.stringify(name)} to be a directory, but that is a file or link`);
      }
      if (name !== forEntry && !existing) this.count();
      if (!existing) fs.mkdirSync(this.pathOf(name));
      this.directories.add(name);
    }
  }

  /** Removes any file or link at `name`, and returns its full path. Throws if a directory is there. */
  private clearPath(name: string): string {
    const file = this.pathOf(name);
    const existing = fs.lstatSync(file, { throwIfNoEntry: false });
    if (existing?.isDirectory()) throw unsafe(name, "would replace a directory");
    if (existing) fs.unlinkSync(file);
    this.files.delete(name);
    return file;
  }

  // Whether a link's target stays inside the root. `..` is accepted only after a real directory, because after a
  // symbolic link it could lead anywhere.
  private staysInside({ name, target = "" }: Entry): boolean {
    let position = path.dirname(name);
    for (const part of partsOf(target)) {
      if (part === ".." && (position === "." || !this.directories.has(position))) return false;
      position = path.join(position, part);
    }
    return !target.startsWith("/");
  }

  private count(): void {
    if (++this.entries > this.options.maxEntries) {
      throw new ArchiveError("too-large", `archive has more than ${this.options.maxEntries} entries`);
    }
  }

  private tooLarge(): ArchiveError {
    return new ArchiveError("too-large", `archive unpacks to more than ${this.options.maxBytes} bytes`);
  }

  private async pause(): Promise<void> {
    this.options.signal?.throwIfAborted();
    if (performance.now() - this.lastPause < BUSY_MILLISECONDS) return;
    await nextTurn();
    this.lastPause = performance.now();
  }

  private pathOf(name: string): string {
    return `${this.root}/${name}`;
  }
}
