import { readdir, readFile, stat } from "node:fs/promises";
import path from "node:path";
import type { RepositoryLocation } from "../build2/location.js";
import { unlessMissing } from "../fsops/system-error.js";
import { Git } from "./git/git.js";
import { workingTreeSnapshot } from "./git/objects.js";
import { type FileTree, MISSING, ProjectReader } from "./project.js";
import type { SourceRepository } from "./source.js";

/** Reads the packages in a local directory that the user trusts, including uncommitted changes. */
export async function readDirectoryRepository(
  location: RepositoryLocation,
  ignoreUnknown: boolean,
  signal: AbortSignal,
): Promise<SourceRepository> {
  const root = location.path;
  const { links, packages } = await new ProjectReader(location, ignoreUnknown).read(localFiles(root, signal));
  return {
    location,
    links,
    packages: packages.map((each) => ({ ...each, links, fetchInto: async () => undefined })),
  };
}

function localFiles(root: string, signal: AbortSignal): FileTree {
  return {
    async find(name) {
      const file = `${root}/${name}`;
      const status = await unlessMissing(stat(file));
      if (status?.isFile()) return { type: "file", size: status.size, read: () => readFile(file) };
      if (!status?.isDirectory()) return MISSING;
      const fileNames = async (): Promise<string[]> =>
        (await readdir(file, { withFileTypes: true })).filter((entry) => !entry.isDirectory()).map(({ name }) => name);
      return { type: "directory", fileNames };
    },

    async snapshotOf(directory) {
      const git = new Git(path.join(root, directory), { trusted: true, signal });
      const changes = await git.attempt(["status", "--porcelain"], { env: { GIT_OPTIONAL_LOCKS: "0" } });
      return changes.failure ? undefined : workingTreeSnapshot(git, async () => changes.stdout);
    },
  };
}
