import type { Entry, ExtractOptions } from "../archive/entry.js";
import { TreeWriter } from "../archive/tree-writer.js";
import { quote } from "../bpkg/error.js";
import { readObjects, type TreeEntry } from "../git/objects.js";
import type { CommitTree } from "./commit-tree.js";
import { SourceError } from "./source.js";

/** How much one git process reads for us. A larger file has one to itself. */
const BATCH_BYTES = 16 * 1024 * 1024;

/** Writes a commit's files as they are stored, submodules included. No filter, attribute or hook of theirs applies. */
export async function checkOut(tree: CommitTree, directory: string, options: ExtractOptions): Promise<void> {
  const writer = new TreeWriter(directory, options);
  let bytes = 0;

  const write = async (current: CommitTree, prefix: string): Promise<void> => {
    bytes += current.entries.reduce((total, { size }) => total + size, 0);
    if (bytes > options.maxBytes) throw new SourceError(`the commit's files are larger than ${options.maxBytes} bytes`);
    for (const batch of batchesOf(current.entries)) {
      const contents = await readObjects(
        current.git,
        batch.filter(({ type }) => type === "file" || type === "symlink"),
      );
      for (const entry of batch) {
        const content = contents.get(entry.id) ?? Buffer.alloc(0);
        await writer.add(archiveEntry(entry, prefix, current.commit.time, content), [content]);
      }
    }
    for (const entry of current.entries.filter(({ type }) => type === "submodule")) {
      const submodule = await current.submodule(entry);
      if (submodule) await write(submodule, `${prefix}${entry.path}/`);
    }
  };
  await write(tree, "");
  await writer.finish();
}

function archiveEntry(
  { path, type, isExecutable, size }: TreeEntry,
  prefix: string,
  time: Date,
  content: Buffer,
): Entry {
  // git would obey the configuration and hooks in such a directory.
  if (/(^|\/)\.git(\/|$)/i.test(path)) throw new SourceError(`the commit holds ${quote(path)}, which git forbids`);
  return {
    name: prefix + path,
    type: type === "submodule" ? "directory" : type,
    mode: type === "file" && !isExecutable ? 0o644 : 0o755,
    modified: time.getTime(),
    size,
    target: type === "symlink" ? content.toString() : undefined,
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
