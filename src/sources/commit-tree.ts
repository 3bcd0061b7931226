import { posix } from "node:path";
import { quote } from "../bpkg/error.js";
import type { RepositoryLocation } from "../bpkg/location.js";
import type { Git } from "../git/git.js";
import { type Commit, listTree, readCommit, readObjects, type TreeEntry } from "../git/objects.js";
import { commitById } from "../git/references.js";
import { LocationRefused } from "../net/location.js";
import type { Session } from "./session.js";
import { SourceError } from "./source.js";
import { readSubmoduleUrls, submoduleLocation } from "./submodules.js";

const MAX_NESTING = 8;
/** What reading packages usually needs. Getting it with one git process is much faster than with one each. */
const LIKELY_NEEDED = /(^|\/)((repositories\.|packages\.)?manifest|[\w-]*README[^/]*|NEWS[^/]*|[\w-]+\.build2?)$/;
const PRELOADED_BYTES = 2 * 1024 * 1024;

/** One commit's entries. A submodule is fetched when it is first entered, but must be allowed from the start. */
export class CommitTree {
  private readonly byPath: ReadonlyMap<string, TreeEntry>;
  private readonly opened = new Map<string, Promise<CommitTree>>();
  private preloaded: Promise<ReadonlyMap<string, Buffer>> | undefined;
  private readonly submodules = new Map<string, RepositoryLocation>();

  private constructor(
    private readonly session: Session,
    readonly git: Git,
    readonly commit: Commit,
    readonly entries: readonly TreeEntry[],
    private readonly nesting: number,
  ) {
    this.byPath = new Map(entries.map((entry) => [entry.path, entry]));
  }

  /** The commit must have been fetched. */
  static async open(session: Session, location: RepositoryLocation, id: string, nesting = 0): Promise<CommitTree> {
    const { git } = await session.clone(location);
    const tree = new CommitTree(session, git, await readCommit(git, id), await listTree(git, id), nesting);
    await tree.findSubmodules(location);
    return tree;
  }

  entry(path: string): TreeEntry | undefined {
    return this.byPath.get(path);
  }

  /** Files and links; `directory` is empty for the root. */
  fileNames(directory: string): string[] {
    return this.entries
      .filter(({ path, type }) => (type === "file" || type === "symlink") && posix.dirname(path) === (directory || "."))
      .map(({ path }) => posix.basename(path));
  }

  async read(entry: TreeEntry): Promise<Buffer> {
    this.preloaded ??= readObjects(this.git, this.likelyNeeded());
    return (
      (await this.preloaded).get(entry.id) ?? (await readObjects(this.git, [entry])).get(entry.id) ?? Buffer.alloc(0)
    );
  }

  /** `undefined` for one that is left out, and is an empty directory. */
  submodule({ path, id }: TreeEntry): Promise<CommitTree> | undefined {
    const location = this.submodules.get(path);
    if (location && !this.opened.has(path)) this.opened.set(path, this.openSubmodule(location, id));
    return this.opened.get(path);
  }

  private async openSubmodule(location: RepositoryLocation, id: string): Promise<CommitTree> {
    if (this.nesting === MAX_NESTING) throw new SourceError(`submodules are nested more than ${MAX_NESTING} deep`);
    await this.session.fetch(await this.session.clone(location), [commitById(id)]);
    return CommitTree.open(this.session, location, id, this.nesting + 1);
  }

  private async findSubmodules(parent: RepositoryLocation): Promise<void> {
    const definitions = this.entry(".gitmodules");
    if (definitions?.type !== "file") return;
    for (const [path, url] of await readSubmoduleUrls(this.git, definitions.id)) {
      if (this.entry(path)?.type !== "submodule") continue;
      const location = submoduleLocation(path, url, parent);
      const refusal = this.session.access.allowList.refusal(location.url);
      if (refusal) throw new LocationRefused(`submodule ${quote(path)}: ${refusal}`);
      this.submodules.set(path, location);
    }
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
