import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { readdir, readFile, rm, stat, writeFile } from "node:fs/promises";
import path from "node:path";
import { buffer } from "node:stream/consumers";
import { describeUrl } from "../../platform/net/location.js";
import type { SourceCache } from "../cache.js";

/** Each fetch adds a pack and its index. Beyond this many files git gets slow, so the cache starts afresh. */
const MAX_FILES = 200;
const CHECKSUM_BYTES = 20;
const COMMIT = /^[0-9a-f]{40}$/;
const PACK_FILE = /^pack-[0-9a-f]{40}\.(pack|idx)$/;

/** Checks the SHA-1 that git puts at the end of a pack or an index. */
async function isIntact(file: string): Promise<boolean> {
  const start = (await stat(file)).size - CHECKSUM_BYTES;
  if (start <= 0) return false;
  const hash = createHash("sha1");
  for await (const chunk of createReadStream(file, { end: start - 1 })) hash.update(chunk);
  return hash.digest().equals(await buffer(createReadStream(file, { start })));
}

/**
 * The commits that earlier builds fetched from one repository, without their history. The cache holds git's packs, and a
 * list with a line for each commit and each of those files.
 */
export class CachedCommits {
  private readonly key: string;
  private commits = new Set<string>();
  private files: readonly string[] = [];
  private isRestored = false;

  constructor(
    private readonly cache: SourceCache,
    private readonly url: URL,
    /** The directory of a bare clone. */
    private readonly clone: string,
  ) {
    // An ssh path may be relative to the user's home. Other logins are left out, as a forge's tokens keep changing.
    const user = url.protocol === "ssh:" ? url.username : "";
    this.key = JSON.stringify(["git", user, describeUrl(url), url.search]);
  }

  /** Runs `work` when other builds have finished fetching, with the cached commits in the clone. */
  inTurn<T>(signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
    return this.cache.inTurn(this.key, signal, async () => {
      if (!this.isRestored) await this.restore();
      this.isRestored = true;
      return work();
    });
  }

  has(commit: string): boolean {
    return this.commits.has(commit);
  }

  /** Records that the clone has these commits, and keeps those that are new. */
  async add(commits: readonly string[]): Promise<void> {
    if (this.files.length > 0) this.cache.noteUse(describeUrl(this.url));
    if (commits.every((commit) => this.has(commit))) return;
    for (const commit of commits) this.commits.add(commit);
    const files = (await readdir(this.packPath())).filter((name) => PACK_FILE.test(name));
    for (const name of files)
      if (!this.files.includes(name)) await this.cache.save(this.key + name, this.packPath(name));
    await rm(this.list, { force: true });
    await writeFile(this.list, [...this.commits, ...files].join("\n"));
    await this.cache.save(this.key, this.list);
  }

  /** Leaves the clone as empty as it was made. */
  async clear(): Promise<void> {
    const packs = (await readdir(this.packPath())).map((name) => this.packPath(name));
    const others = ["shallow", "packed-refs"].map((name) => path.join(this.clone, name));
    for (const file of [...packs, ...others]) await rm(file, { force: true });
  }

  private async restore(): Promise<void> {
    if (!(await this.cache.restore(this.key, this.list))) return;
    const lines = (await readFile(this.list, "latin1")).split("\n");
    const commits = lines.filter((line) => COMMIT.test(line));
    const files = lines.filter((line) => PACK_FILE.test(line));
    if (files.length === 0 || files.length > MAX_FILES || commits.length + files.length < lines.length) return;
    for (const name of files) {
      const file = this.packPath(name);
      if (!(await this.cache.restore(this.key + name, file)) || !(await isIntact(file))) return this.clear();
    }
    // With references to the commits, git tells the server that it has them, and is sent only what has changed.
    const references = commits.map((commit) => `${commit} refs/cached/${commit}\n`);
    await writeFile(path.join(this.clone, "packed-refs"), references.join(""));
    await writeFile(path.join(this.clone, "shallow"), `${commits.join("\n")}\n`);
    [this.commits, this.files] = [new Set(commits), files];
  }

  private get list(): string {
    return path.join(this.clone, "cached");
  }

  private packPath(name = ""): string {
    return path.join(this.clone, "objects/pack", name);
  }
}
