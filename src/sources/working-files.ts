import type { CommitTree } from "./commit-tree.js";
import { Attributes } from "./git/attributes.js";
import { readConfig, readObjects, type TreeEntry } from "./git/objects.js";
import { lfsEndpoint } from "./lfs/endpoint.js";
import { fetchLfsFiles, type LfsFile, lfsError } from "./lfs/objects.js";
import { isPointer, POINTER_SIZE_LIMIT, parsePointer } from "./lfs/pointer.js";

/** The files whose checkout is not what git stores: those that `.gitattributes` converts, and those in Git LFS. */
interface WorkingFiles extends AsyncDisposable {
  /** Maps a path in the commit to the temporary file with its checked-out content. */
  readonly files: ReadonlyMap<string, string>;
}

export function hasAttributes({ entries }: CommitTree): boolean {
  return entries.some(({ path }) => path === ".gitattributes" || path.endsWith("/.gitattributes"));
}

/**
 * Converts or downloads those `entries` that need it. `maxBytes` limits each Git LFS file, and all converted files
 * together.
 */
export async function makeWorkingFiles(
  tree: CommitTree,
  entries: readonly TreeEntry[],
  maxBytes: number,
): Promise<WorkingFiles> {
  if (!hasAttributes(tree)) return { files: new Map(), [Symbol.asyncDispose]: async () => undefined };
  const { context, git, commit } = tree;
  const attributes = await Attributes.open(git, commit.id);
  try {
    const regular = entries.filter(({ type }) => type === "file");
    const checkoutRules = await attributes.checkoutRules(regular.map(({ path }) => path));
    const inLfs = regular.filter(({ path }) => checkoutRules.get(path)?.isLfs);
    const fetched = await fetchLfsFiles(context, () => endpointOf(tree), await readPointers(tree, inLfs, maxBytes));
    const paths = [...checkoutRules].flatMap(([path, { isConverted }]) =>
      isConverted && !fetched.has(path) ? path : [],
    );
    const converted = await attributes.convert(paths, maxBytes, context.access.signal);
    return {
      files: new Map([...fetched, ...converted]),
      [Symbol.asyncDispose]: () => attributes[Symbol.asyncDispose](),
    };
  } catch (error) {
    await attributes[Symbol.asyncDispose]();
    throw error;
  }
}

/** Reads the LFS pointers among `entries`. As in git-lfs, a file that is not a pointer is left as it is. */
async function readPointers(tree: CommitTree, entries: readonly TreeEntry[], maxBytes: number): Promise<LfsFile[]> {
  const small = entries.filter(({ size }) => size < POINTER_SIZE_LIMIT);
  const contents = await readObjects(tree.git, small);
  return small.flatMap(({ id, path }) => {
    const content = contents.get(id);
    if (!content || !isPointer(content)) return [];
    const pointer = parsePointer(content);
    const name = tree.prefix + path;
    if (typeof pointer === "string") throw lfsError(name, pointer);
    if (pointer.size > maxBytes) throw lfsError(name, `it is larger than ${maxBytes} bytes`);
    return { ...pointer, path, name };
  });
}

async function endpointOf(tree: CommitTree): Promise<URL> {
  const entry = tree.entry(".lfsconfig");
  const config = new Map(entry?.type === "file" ? await readConfig(tree.git, entry) : []);
  return new URL(tree.context.withLogin(lfsEndpoint(tree.location, config).href));
}
