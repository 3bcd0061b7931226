import { type Git, GitError } from "./git.js";

export interface TreeEntry {
  /** The path from the root of the commit. */
  readonly path: string;
  readonly type: "file" | "symlink" | "directory" | "submodule";
  readonly isExecutable: boolean;
  /** The object id. For a submodule, it is the id of the submodule's commit. */
  readonly id: string;
  readonly size: number;
}

export interface GitCommit {
  readonly id: string;
  /** The committer date, not the author date. */
  readonly time: Date;
}

/** This allows about 300,000 files. Without a limit, a few small nested git trees could list billions. */
const MAX_LISTING_BYTES = 32 * 1024 * 1024;
const MAX_COMMIT_BYTES = 1024 * 1024;
const MAX_CONFIG_BYTES = 1024 * 1024;
const HEADER_BYTES = 100;
const TYPES: Readonly<Record<string, TreeEntry["type"]>> = { "040": "directory", "120": "symlink", "160": "submodule" };

/** Lists every entry of a commit, with each directory before its contents. */
export async function listTree(git: Git, commit: string): Promise<TreeEntry[]> {
  const args = ["ls-tree", "-r", "-t", "-l", "-z", "--full-tree", commit];
  const listing = await git.run(args, `cannot list the files of commit ${commit}`, { outputLimit: MAX_LISTING_BYTES });
  return Array.from(listing.toString().matchAll(/(\d{3})(\d{3}) \w+ (\w+) +(\S+)\t([^\0]+)\0/gy), (match) => {
    const [, kind = "", permissions, id = "", size, path = ""] = match;
    return { path, type: TYPES[kind] ?? "file", isExecutable: permissions === "755", id, size: Number(size) || 0 };
  });
}

/** Reads objects and returns their contents by id. Each `size` is an upper bound that limits git's output. */
export async function readObjects(
  git: Git,
  objects: readonly { id: string; size: number }[],
): Promise<Map<string, Buffer>> {
  const contents = new Map<string, Buffer>();
  const sizes = new Map(objects.map(({ id, size }) => [id, size]));
  if (sizes.size === 0) return contents;
  const outputLimit = [...sizes.values()].reduce((total, size) => total + size + HEADER_BYTES, 0);
  const input = `${[...sizes.keys()].join("\n")}\n`;
  const output = await git.run(["cat-file", "--batch"], "cannot read from the repository", { input, outputLimit });

  for (let offset = 0; offset < output.length; ) {
    const start = output.indexOf("\n", offset) + 1;
    const [id = "", , size] = output.toString("latin1", offset, start - 1).split(" ");
    if (start === 0 || size === undefined) throw new GitError(`the repository lacks the object ${id}`);
    contents.set(id, output.subarray(start, start + Number(size)));
    offset = start + Number(size) + 1;
  }
  return contents;
}

/** The settings in a file of git's configuration format, such as `.gitmodules`, as names and values in order. */
export async function readConfig(git: Git, { id, path }: TreeEntry): Promise<[string, string][]> {
  const args = ["config", "--no-includes", "--null", "--list", "--blob", id];
  const listing = await git.run(args, `cannot read ${path}`, { outputLimit: MAX_CONFIG_BYTES });
  return listing
    .toString()
    .split("\0")
    .flatMap((setting) => {
      const end = setting.indexOf("\n");
      return end === -1 ? [] : [[setting.slice(0, end), setting.slice(end + 1)]];
    });
}

/** Returns those of `ids` that are not commits in the local repository. */
export async function missingCommits(git: Git, ids: readonly string[]): Promise<string[]> {
  const args = ["cat-file", "--batch-check=%(objecttype)"];
  const types = (await git.run(args, "cannot read from the repository", { input: `${ids.join("\n")}\n` }))
    .toString()
    .split("\n");
  return ids.filter((_, index) => types[index] !== "commit");
}

/** Reads the id and date of a commit. `name` is a commit id or `HEAD`. */
export async function readCommit(git: Git, name: string): Promise<GitCommit> {
  const [[id, content] = []] = await readObjects(git, [{ id: name, size: MAX_COMMIT_BYTES }]);
  const line = content
    ?.toString()
    .split("\n")
    .find((each) => each.startsWith("committer "));
  const time = new Date(Number(line?.split(" ").at(-2)) * 1000);
  if (!id || !(time.getTime() >= 0 && time.getUTCFullYear() <= 9999))
    throw new GitError(`the commit ${name} has no valid date`);
  return { id, time };
}

/**
 * Finds the time and commit id that replace `.z` in a working tree's versions. As in build2, uncommitted changes date a
 * second after HEAD and have no id, and with no commit the time is zero. `status` runs `git status --porcelain`.
 */
export async function workingTreeSnapshot(
  git: Git,
  status: () => Promise<Buffer>,
): Promise<{ id?: string; time: Date }> {
  if ((await git.attempt(["rev-parse", "--verify", "HEAD"])).failure) return { time: new Date(0) };
  const head = await readCommit(git, "HEAD");
  return (await status()).length === 0 ? head : { time: new Date(head.time.getTime() + 1000) };
}
