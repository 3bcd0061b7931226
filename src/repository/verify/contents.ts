import { posix } from "node:path";
import { buffer } from "node:stream/consumers";
import { quote } from "../../build2/error.js";
import { type PackageFiles, pastBudget } from "../../build2/package/inline-files.js";
import { ArchiveError } from "../../platform/archive/entry.js";
import { type ReadOptions, readTar } from "../../platform/archive/read-tar.js";
import { ArchiveTree } from "./archive-tree.js";

export interface ArchiveLimits {
  /** The limit on the total size of the unpacked files. */
  readonly maxBytes: number;
  /** The limit on the number of files, links and directories. */
  readonly maxEntries: number;
  /** The limit on the manifest's size and, separately, on the total size of the files inlined into its index entry. */
  readonly maxTextBytes: number;
}

/** These paths match the files that a manifest usually names. Keeping them in memory avoids a second pass. */
const LIKELY_NEEDED = /^[^/]+$|^build2?\//;
const KEPT_FILE_BYTES = 256 * 1024;
const KEPT_BYTES = 2 * 1024 * 1024;

const WHY_UNREADABLE = {
  directory: "is a directory",
  symlink: "is a symbolic link, which bpkg cannot read from an archive",
  hardlink: "is a hard link, which bpkg cannot read from an archive",
};

export interface Contents extends PackageFiles {
  /** The paths of all regular files. */
  readonly paths: readonly string[];
}

/** Checks every entry of an archive, and gives access to its files. Nothing is written to disk. */
export async function readContents(
  file: string,
  directory: string,
  limits: ArchiveLimits,
  options: ReadOptions,
): Promise<Contents> {
  const tree = new ArchiveTree(directory, limits.maxEntries);
  const sizes = new Map<string, number>();
  const kept = new Map<string, Uint8Array>();
  let bytes = 0;
  let keptBytes = 0;

  await readTar(
    file,
    async (entry, content) => {
      const path = tree.add(entry);
      bytes += entry.size;
      if (bytes > limits.maxBytes) throw new ArchiveError("too-large", `unpacks to more than ${limits.maxBytes} bytes`);
      if (entry.type !== "file") return;
      sizes.set(path, entry.size);
      const isWorthKeeping =
        LIKELY_NEEDED.test(path) && entry.size <= Math.min(KEPT_FILE_BYTES, KEPT_BYTES - keptBytes);
      if (path === "manifest" ? entry.size > limits.maxTextBytes : !isWorthKeeping) return;
      keptBytes += entry.size;
      kept.set(path, await buffer(content));
    },
    options,
  );
  tree.checkLinks();

  const whyUnreadable = (path: string): string => {
    const plain = posix.normalize(path);
    if (plain !== path && sizes.has(plain)) return `must be written ${quote(plain)} for bpkg to find it in an archive`;
    const type = tree.typeOf(path);
    if (type === "file") return `is too large: the text for the index is limited to ${limits.maxTextBytes} bytes`;
    return type && type !== "special" ? WHY_UNREADABLE[type] : "does not exist in the archive";
  };

  return {
    paths: [...sizes.keys()],
    list: async (path) => tree.list(path),
    async read(paths) {
      const tooLarge = pastBudget(paths, (path) => sizes.get(path) ?? 0, limits.maxTextBytes);
      const missing = new Set(paths.filter((path) => sizes.has(path) && !tooLarge.has(path) && !kept.has(path)));
      if (missing.size > 0) {
        await readTar(
          file,
          async ({ name }, content) => {
            const path = name.slice(directory.length + 1);
            if (missing.has(path)) kept.set(path, await buffer(content));
          },
          options,
        );
      }
      return new Map(paths.map((path) => [path, (!tooLarge.has(path) && kept.get(path)) || whyUnreadable(path)]));
    },
  };
}
