import type { CommitTree } from "./commit-tree.js";
import { Attributes } from "./git/attributes.js";
import { readConfig, readObjects, type TreeEntry } from "./git/objects.js";
import { lfsEndpoint } from "./lfs/endpoint.js";
import { fetchLfsFiles, type LfsFile, lfsError } from "./lfs/objects.js";
import { isPointer, POINTER_SIZE_LIMIT, parsePointer } from "./lfs/pointer.js";

/** The files whose checkout is not what git stores: those that `.gitattributes` converts, and those in Git LFS. */
export interface WorkingFiles extends AsyncDisposable {
  /** By path in the commit, the temporary file that has the content. */
  readonly files: ReadonlyMap<string, string>;
}

export function hasAttributes({ entries }: CommitTree): boolean {
  return entries.some(({ path }) => path === ".gitattributes" || path.endsWith("/.gitattributes"));
}

/** Makes those of `entries` that need it, which may hold `maxBytes` each in Git LFS and together otherwise. */
export async function makeWorkingFiles(
  tree: CommitTree,
  entries: readonly TreeEntry[],
  maxBytes: number,
): Promise<WorkingFiles> {
  if (!hasAttributes(tree)) return { files: new Map(), [Symbol.asyncDispose]: async () => undefined };
  const { session, git, commit } = tree;
  const attributes = await Attributes.open(git, commit.id);
  try {
    const regular = entries.filter(({ type }) => type === "file");
    const treatments = await attributes.treatments(regular.map(({ path }) => path));
    const inLfs = regular.filter(({ path }) => treatments.get(path)?.isLfs);
    const fetched = await fetchLfsFiles(session, () => endpointOf(tree), await readPointers(tree, inLfs, maxBytes));
    const paths = [...treatments].flatMap(([path, { isConverted }]) => (isConverted && !fetched.has(path) ? path : []));
    const converted = await attributes.convert(paths, maxBytes, session.access.signal);
    return {
      files: new Map([...fetched, ...converted]),
      [Symbol.asyncDispose]: () => attributes[Symbol.asyncDispose](),
    };
  } catch (error) {
    await attributes[Symbol.asyncDispose]();
    throw error;
  }
}

/** As in git-lfs, a file that was committed whole stays as it is, though its attribute says LFS. */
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
  return lfsEndpoint(tree.location, new Map(entry?.type === "file" ? await readConfig(tree.git, entry) : []));
}
