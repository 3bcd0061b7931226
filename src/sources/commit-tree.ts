import { readFile } from "node:fs/promises";
import { posix } from "node:path";
import { quote } from "../build2/error.js";
import type { RepositoryLocation } from "../build2/location.js";
import { LocationRefused } from "../platform/net/location.js";
import type { FetchContext } from "./fetch-context.js";
import { Attributes } from "./git/attributes.js";
import type { Git } from "./git/git.js";
import { type GitCommit, listTree, readCommit, readObjects, type TreeEntry } from "./git/objects.js";
import { commitById } from "./git/references.js";
import { SourceError } from "./source.js";
import { readSubmoduleUrls, submoduleLocation } from "./submodules.js";
import { hasAttributes, makeWorkingFiles } from "./working-files.js";

const MAX_NESTING = 8;
/** The files that reading packages usually needs. One git process loads them all, which is faster than one each. */
const LIKELY_NEEDED = /(^|\/)((repositories\.|packages\.)?manifest|[\w-]*README[^/]*|NEWS[^/]*|[\w-]+\.build2?)$/;
const PRELOADED_BYTES = 2 * 1024 * 1024;

/** The files of one commit. Submodules are checked against the allow-list at once, but fetched only when used. */
export class CommitTree {
  private readonly byPath: ReadonlyMap<string, TreeEntry>;
  private readonly opened = new Map<string, Promise<CommitTree>>();
  private preloaded: Promise<ReadonlyMap<string, Buffer>> | undefined;
  private storedAsIs: Promise<ReadonlySet<TreeEntry>> | undefined;
  private readonly submodules = new Map<string, RepositoryLocation>();

  private constructor(
    readonly context: FetchContext,
    readonly location: RepositoryLocation,
    readonly git: Git,
    readonly commit: GitCommit,
    readonly entries: readonly TreeEntry[],
    /** The paths of the submodules that contain this commit, outermost first. */
    private readonly nesting: readonly string[],
  ) {
    this.byPath = new Map(entries.map((entry) => [entry.path, entry]));
  }

  /** Lists the files of a commit that has already been fetched. */
  static async open(
    context: FetchContext,
    location: RepositoryLocation,
    id: string,
    nesting: readonly string[] = [],
  ): Promise<CommitTree> {
    const { git } = await context.clone(location);
    const tree = new CommitTree(context, location, git, await readCommit(git, id), await listTree(git, id), nesting);
    await tree.findSubmodules();
    return tree;
  }

  /** The prefix that turns an entry's path into its path in the outermost repository. */
  get prefix(): string {
    return this.nesting.map((path) => `${path}/`).join("");
  }

  entry(path: string): TreeEntry | undefined {
    return this.byPath.get(path);
  }

  /** Lists the files and symbolic links in a directory. The root directory is `""`. */
  fileNames(directory: string): string[] {
    return this.entries
      .filter(({ path, type }) => (type === "file" || type === "symlink") && posix.dirname(path) === (directory || "."))
      .map(({ path }) => posix.basename(path));
  }

  /** Reads a file as a checkout would have it. Throws if `.gitattributes` makes it larger than `maxBytes`. */
  async readFile(entry: TreeEntry, maxBytes: number): Promise<Buffer> {
    this.storedAsIs ??= this.findStoredAsIs();
    if ((await this.storedAsIs).has(entry)) return this.readStored(entry);
    await using working = await makeWorkingFiles(this, [entry], maxBytes);
    const file = working.files.get(entry.path);
    return await (file ? readFile(file) : this.readStored(entry));
  }

  async readStored(entry: TreeEntry): Promise<Buffer> {
    this.preloaded ??= readObjects(this.git, this.likelyNeeded());
    return (
      (await this.preloaded).get(entry.id) ?? (await readObjects(this.git, [entry])).get(entry.id) ?? Buffer.alloc(0)
    );
  }

  /** Fetches and opens a submodule. Returns `undefined` if `.gitmodules` skips it, which leaves an empty directory. */
  submodule({ path, id }: TreeEntry): Promise<CommitTree> | undefined {
    const location = this.submodules.get(path);
    if (location && !this.opened.has(path)) this.opened.set(path, this.openSubmodule(path, location, id));
    return this.opened.get(path);
  }

  private async openSubmodule(path: string, location: RepositoryLocation, id: string): Promise<CommitTree> {
    if (this.nesting.length === MAX_NESTING)
      throw new SourceError(`submodules are nested more than ${MAX_NESTING} deep`);
    await this.context.fetch(await this.context.clone(location), [commitById(id)]);
    return CommitTree.open(this.context, location, id, [...this.nesting, path]);
  }

  private async findSubmodules(): Promise<void> {
    const definitions = this.entry(".gitmodules");
    if (definitions?.type !== "file") return;
    for (const [path, url] of await readSubmoduleUrls(this.git, definitions)) {
      if (this.entry(path)?.type !== "submodule") continue;
      const location = submoduleLocation(path, url, this.location);
      const refusal = this.context.access.allowList.refusal(location.url);
      if (refusal) throw new LocationRefused(`submodule ${quote(path)}: ${refusal}`);
      this.submodules.set(path, location);
    }
  }

  /** Finds the commonly read files that `.gitattributes` leaves unchanged, to spare a git process for each of them. */
  private async findStoredAsIs(): Promise<Set<TreeEntry>> {
    if (!hasAttributes(this)) return new Set();
    const entries = this.likelyNeeded();
    await using attributes = await Attributes.open(this.git, this.commit.id);
    const checkoutRules = await attributes.checkoutRules(entries.map(({ path }) => path));
    return new Set(entries.filter(({ path }) => !checkoutRules.has(path)));
  }

  private likelyNeeded(): TreeEntry[] {
    const entries: TreeEntry[] = [];
    let bytes = 0;
    for (const entry of this.entries) {
      const isLikely = entry.type === "symlink" || (entry.type === "file" && LIKELY_NEEDED.test(entry.path));
      if (!isLikely || bytes + entry.size > PRELOADED_BYTES) continue;
      entries.push(entry);
      bytes += entry.size;
    }
    return entries;
  }
}
