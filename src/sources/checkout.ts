import { open } from "node:fs/promises";
import { quote } from "../build2/error.js";
import type { Entry, ExtractOptions } from "../platform/archive/entry.js";
import { TreeWriter } from "../platform/archive/tree-writer.js";
import type { CommitTree } from "./commit-tree.js";
import { readObjects, type TreeEntry } from "./git/objects.js";
import { SourceError } from "./source.js";
import { makeWorkingFiles } from "./working-files.js";

/** One git process reads files up to this total size. A larger file gets a process of its own. */
const BATCH_BYTES = 16 * 1024 * 1024;

/** Writes a commit's files as `git checkout` does, with Git LFS and submodules, but runs no filters or hooks. */
export async function checkOut(tree: CommitTree, directory: string, options: ExtractOptions): Promise<void> {
  const writer = new TreeWriter(directory, options);
  let bytes = 0;
  const count = (size: number): void => {
    bytes += size;
    if (bytes > options.maxBytes) throw new SourceError(`the commit's files are larger than ${options.maxBytes} bytes`);
  };

  const writeOwnFiles = async (current: CommitTree): Promise<void> => {
    for (const { path, size } of current.entries) {
      // A `.git` directory is refused, because a later git command would obey the configuration and hooks in it.
      if (/(^|\/)\.git(\/|$)/i.test(path)) throw new SourceError(`the commit holds ${quote(path)}, which git forbids`);
      count(size);
    }
    await using working = await makeWorkingFiles(current, current.entries, options.maxBytes);
    for (const batch of batchesOf(current.entries.filter(({ path }) => !working.files.has(path)))) {
      const contents = await readObjects(
        current.git,
        batch.filter(({ type }) => type === "file" || type === "symlink"),
      );
      for (const entry of batch) {
        const content = contents.get(entry.id) ?? Buffer.alloc(0);
        const target = entry.type === "symlink" ? content.toString() : undefined;
        await writer.add({ ...archiveEntry(current, entry), target }, [content]);
      }
    }
    for (const entry of current.entries) {
      const file = working.files.get(entry.path);
      if (file === undefined) continue;
      await using handle = await open(file);
      const { size } = await handle.stat();
      count(size - entry.size);
      await writer.add({ ...archiveEntry(current, entry), size }, handle.createReadStream());
    }
  };

  const write = async (current: CommitTree): Promise<void> => {
    await writeOwnFiles(current);
    for (const entry of current.entries.filter(({ type }) => type === "submodule")) {
      const submodule = await current.submodule(entry);
      if (submodule) await write(submodule);
    }
  };
  await write(tree);
  await writer.finish();
}

function archiveEntry({ prefix, commit }: CommitTree, { path, type, isExecutable, size }: TreeEntry): Entry {
  return {
    name: prefix + path,
    type: type === "submodule" ? "directory" : type,
    mode: type === "file" && !isExecutable ? 0o644 : 0o755,
    modified: commit.time.getTime(),
    size,
  };
}

function* batchesOf(entries: readonly TreeEntry[]): Iterable<TreeEntry[]> {
  let batch: TreeEntry[] = [];
  let bytes = 0;
  for (const entry of entries) {
    if (bytes + entry.size > BATCH_BYTES) {
      yield batch;
      [batch, bytes] = [[], 0];
    }
    batch.push(entry);
    bytes += entry.size;
  }
  yield batch;
}
