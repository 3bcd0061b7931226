import { posix } from "node:path";
import { FileError, inFile } from "../build2/file-error.js";
import type { RepositoryLocation } from "../build2/location.js";
import type { PackageFiles } from "../build2/package/inline-files.js";
import type { PackageManifest } from "../build2/package/model.js";
import { readPackage } from "../build2/package/read-package.js";
import { parsePackageDirectories } from "../build2/packages-manifest.js";
import { parseRepositoriesManifest } from "../build2/repositories-manifest.js";
import { completeSnapshot, isLatestSnapshot } from "../build2/standard-version.js";
import { parseVersion, type Version } from "../build2/version.js";
import { MAX_METADATA_BYTES, resolveLinks, type SourceLink } from "./source.js";

export type FileLookup =
  /** `size` is the stored size. `maxBytes` limits the size after `.gitattributes` and Git LFS are applied. */
  | { readonly type: "file"; readonly size: number; read(maxBytes: number): Promise<Buffer> }
  | { readonly type: "directory"; fileNames(): Promise<readonly string[]> }
  | { readonly type: "absent"; readonly why: string };

export const MISSING: FileLookup = { type: "absent", why: "does not exist" };

/** The files of a commit or a directory, as a checkout shows them: through symbolic links and into submodules. */
export interface FileTree {
  find(path: string): Promise<FileLookup>;
  /** Finds the commit whose time and id replace `.z` in the snapshot version of the package in `directory`. */
  snapshotOf(directory: string): Promise<{ readonly id?: string; readonly time: Date } | undefined>;
}

export interface ProjectContents {
  readonly links: readonly SourceLink[];
  readonly packages: readonly { readonly manifest: PackageManifest; readonly subdirectory: string }[];
}

const MAX_FILE_BYTES = 4 * 1024 * 1024;

/** Reads git and dir repositories: `repositories.manifest` and `packages.manifest`, both optional, and the packages. */
export class ProjectReader {
  private bytesLeft = MAX_METADATA_BYTES;

  constructor(
    private readonly location: RepositoryLocation,
    private readonly ignoreUnknown: boolean,
  ) {}

  /** Reads the project's packages and repository links. Throws `FileError` if a file is missing or invalid. */
  async read(tree: FileTree): Promise<ProjectContents> {
    const links = await this.parseIfPresent(
      tree,
      "repositories.manifest",
      (input) => parseRepositoriesManifest(input).links,
    );
    const directories = await this.parseIfPresent(tree, "packages.manifest", parsePackageDirectories);
    if (!directories && (await tree.find("manifest")) === MISSING)
      throw new FileError("manifest", "does not exist, and no packages.manifest says where the packages are");
    const packages = [];
    for (const subdirectory of directories ?? ["."])
      packages.push({ manifest: await this.readPackage(tree, subdirectory), subdirectory });
    return { links: resolveLinks(links ?? [], this.location), packages };
  }

  private async readPackage(tree: FileTree, directory: string): Promise<PackageManifest> {
    // The path is not normalized, because `..` after a symbolic link leads to the parent of the link's target.
    const within = (path: string): string => `${directory}/${path}`;
    const files: PackageFiles = {
      async list(path) {
        const found = await tree.find(within(path));
        return found.type === "directory" ? found.fileNames() : [];
      },
      read: async (paths) => {
        const contents = new Map<string, Buffer | string>();
        for (const path of paths) contents.set(path, await this.contentOf(await tree.find(within(path))));
        return contents;
      },
    };

    const snapshot = (await usesVersionModule(files)) ? await tree.snapshotOf(directory) : undefined;
    const translateVersion = (version: Version): Version =>
      snapshot && isLatestSnapshot(version.text) ? parseVersion(completeSnapshot(version.text, snapshot)) : version;
    try {
      return await readPackage(files, { translateVersion, ignoreUnknown: this.ignoreUnknown });
    } catch (error) {
      throw error instanceof FileError
        ? new FileError(posix.join(directory, error.file), error.description, error.position)
        : error;
    }
  }

  private async parseIfPresent<T>(tree: FileTree, file: string, parse: (input: Buffer) => T): Promise<T | undefined> {
    const found = await tree.find(file);
    if (found === MISSING) return undefined;
    const content = await this.contentOf(found);
    if (typeof content === "string") throw new FileError(file, content);
    return inFile(file, () => parse(content));
  }

  private async contentOf(found: FileLookup): Promise<Buffer | string> {
    if (found.type !== "file") return found.type === "absent" ? found.why : "is a directory";
    if (found.size > MAX_FILE_BYTES) return `is larger than ${MAX_FILE_BYTES} bytes`;
    const content = this.bytesLeft < 0 ? undefined : await found.read(MAX_FILE_BYTES);
    this.bytesLeft -= content?.length ?? 0;
    return content && this.bytesLeft >= 0 ? content : `takes the packages' texts past ${MAX_METADATA_BYTES} bytes`;
  }
}

/** Whether a package loads build2's `version` module. Only then is `.z` in its version a snapshot placeholder. */
async function usesVersionModule(files: PackageFiles): Promise<boolean> {
  const contents = await files.read(["build2/bootstrap.build2", "build/bootstrap.build"]);
  const bootstrap = [...contents.values()].find((content) => typeof content !== "string");
  return Buffer.from(bootstrap ?? [])
    .toString()
    .split("\n")
    .map((line) => (line.split("#")[0] ?? "").trim().split(/\s+/))
    .some(([directive, ...modules]) => /^using\??$/.test(directive ?? "") && modules.includes("version"));
}
