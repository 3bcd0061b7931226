import { posix } from "node:path";
import type { CommitTree } from "./commit-tree.js";
import type { TreeEntry } from "./git/objects.js";
import { type FileLookup, type FileTree, MISSING } from "./project.js";

/** These are the limits that Linux puts on symbolic links. */
const MAX_LINKS = 40;
const MAX_TARGET_BYTES = 4095;

/** A file or directory in a commit. Without `entry`, it is the commit's root directory. */
interface TreePosition {
  readonly tree: CommitTree;
  readonly entry?: TreeEntry;
}

const OUTSIDE: FileLookup = { type: "absent", why: "leads outside the repository" };

/** Presents a commit as a file tree without writing it to disk, so its symbolic links cannot reach local files. */
export function commitFiles(root: CommitTree): FileTree {
  return {
    async find(path) {
      const place = await walk(root, path);
      if ("type" in place) return place;
      const { tree, entry } = place;
      if (entry?.type === "file")
        return { type: "file", size: entry.size, read: (maxBytes) => tree.readFile(entry, maxBytes) };
      return { type: "directory", fileNames: async () => tree.fileNames(entry?.path ?? "") };
    },

    // Like build2, use the commit of the innermost repository on the path, which may be a submodule.
    async snapshotOf(directory) {
      for (let path = directory; path !== "."; path = posix.dirname(path)) {
        const place = await walk(root, path);
        if (!("type" in place) && !place.entry) return place.tree.commit;
      }
      return root.commit;
    },
  };
}

async function walk(root: CommitTree, path: string): Promise<TreePosition | FileLookup> {
  const parents: TreePosition[] = [];
  let place: TreePosition = { tree: root };
  let links = 0;
  const pending = path.split("/").reverse();
  for (let name = pending.pop(); name !== undefined; name = pending.pop()) {
    if (place.entry?.type === "file") return MISSING;
    if (name === "" || name === ".") continue;
    if (name === "..") {
      const parent = parents.pop();
      if (!parent) return OUTSIDE;
      place = parent;
      continue;
    }

    const { tree }: TreePosition = place;
    const entry: TreeEntry | undefined = tree.entry(place.entry ? `${place.entry.path}/${name}` : name);
    if (!entry) return links > 0 ? { type: "absent", why: "leads through a symbolic link to nothing" } : MISSING;
    if (entry.type === "symlink") {
      if (++links > MAX_LINKS || entry.size > MAX_TARGET_BYTES)
        return { type: "absent", why: "leads through too many symbolic links" };
      const target = (await tree.readStored(entry)).toString();
      if (target.startsWith("/")) return OUTSIDE;
      pending.push(...target.split("/").reverse());
      continue;
    }
    const submodule: CommitTree | undefined = entry.type === "submodule" ? await tree.submodule(entry) : undefined;
    parents.push(place);
    place = submodule ? { tree: submodule } : { tree, entry };
  }
  return place;
}
