import { readFile } from "node:fs/promises";
import path from "node:path";
import { inFile } from "../../build2/file-error.js";
import { nameKey } from "../../build2/name.js";
import { isWithin } from "../../fsops/is-within.js";
import { valuesOf } from "../../manifest/manifest.js";
import { parseManifest } from "../../manifest/parse.js";

export const PROJECT_OWNER_FILE = "project-owner.manifest";
export const PACKAGE_OWNER_FILE = "package-owner.manifest";

export interface PackageNames {
  readonly project: string;
  readonly name: string;
}

/** What one repository says about who owns a project and a package. */
export interface Owners {
  /** The project's directory of owner manifests, which may not exist yet. */
  readonly directory: string;
  /** The `control` URLs in the project's owner manifest, if there is one. */
  readonly project: readonly string[] | undefined;
  /** The `control` URLs in the package's owner manifest within this project, if there is one. */
  readonly package: readonly string[] | undefined;
  /** Whether the package has an owner in any project. */
  readonly isPackageTaken: boolean;
}

/** Finds a file ignoring case, but prefers an exact match, because upstream's handler may have stored two spellings. */
const find = (files: readonly string[], wanted: string): string | undefined =>
  files.includes(wanted) ? wanted : files.find((file) => nameKey(file) === nameKey(wanted));

async function controlsIn(root: string, file: string | undefined): Promise<string[] | undefined> {
  if (file === undefined) return undefined;
  const content = await readFile(path.join(root, file));
  // Empty values are dropped, because control URLs are matched by prefix and an empty one would match every URL.
  return inFile(file, () => valuesOf(parseManifest(content), "control")).filter((control) => control !== "");
}

export async function readOwners(
  root: string,
  all: readonly string[],
  owners: string,
  names: PackageNames,
): Promise<Owners> {
  const files = all.filter((file) => isWithin(file, owners));
  const projectFile = find(files, path.join(owners, names.project, PROJECT_OWNER_FILE));
  const directory = projectFile ? path.dirname(projectFile) : path.join(owners, names.project);
  const packageTail = nameKey(`/${names.name}/${PACKAGE_OWNER_FILE}`);
  return {
    directory,
    project: await controlsIn(root, projectFile),
    package: await controlsIn(root, find(files, path.join(directory, names.name, PACKAGE_OWNER_FILE))),
    isPackageTaken: files.some((file) => nameKey(file).endsWith(packageTail)),
  };
}
