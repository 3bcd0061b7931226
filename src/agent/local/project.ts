import { readFile, realpath } from "node:fs/promises";
import path from "node:path";
import { FileError } from "../../build2/file-error.js";
import { parseLocation } from "../../build2/location.js";
import type { PackageManifest } from "../../build2/package/model.js";
import { parsePackageManifest } from "../../build2/package/parse.js";
import { parsePackageDirectories } from "../../build2/packages-manifest.js";
import { parseRepositoriesManifest } from "../../build2/repositories-manifest.js";
import { completeSnapshot, isLatestSnapshot } from "../../build2/standard-version.js";
import { parseVersion, type Version } from "../../build2/version.js";
import { isWithin } from "../../fsops/is-within.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { ManifestError } from "../../manifest/manifest.js";
import { UserError } from "../../platform/errors/user-error.js";
import { Git } from "../../sources/git/git.js";
import { workingTreeSnapshot } from "../../sources/git/objects.js";
import { resolveLinks, type SourceLink } from "../../sources/source.js";
import { listFiles } from "../packages/files.js";

/** A git working tree, or a plain directory, that holds packages. */
export interface Project {
  readonly root: string;
  readonly isGit: boolean;
  /** The archive that was unpacked into `root`, if the project came from one. */
  readonly archive?: { readonly file: string; readonly sha256: string };
  /** The project's files, relative to `root`. Only these are copied into a build. */
  readonly files: readonly string[];
  /** The id of `HEAD`, or `undefined` if there are uncommitted changes or no commit. */
  readonly commit: string | undefined;
  readonly packages: readonly LocalPackage[];
}

export interface LocalPackage {
  readonly manifest: PackageManifest;
  /** The package's directory, relative to its project's root. */
  readonly subdirectory: string;
  /** The nearest `repositories.manifest` in or above the package's directory, relative to the project's root. */
  readonly repositoriesFile: string | undefined;
  readonly links: readonly SourceLink[];
}

/** Lists a directory and its ancestors, nearest first: `a/b`, `a` and `.` for `a/b`. */
function ancestorsOf(directory: string): string[] {
  const parent = path.dirname(directory);
  return parent === directory ? [directory] : [directory, ...ancestorsOf(parent)];
}

/** Finds the root of a directory's project: its git working tree, or else where a `packages.manifest` lists it. */
export async function findRoot(start: string): Promise<{ root: string; isGit: boolean }> {
  const directory = await realpath(start);
  const git = new Git(directory, { trusted: true });
  const top = await git.attempt(["rev-parse", "--show-toplevel"]);
  const isIgnored = !top.failure && !(await git.attempt(["check-ignore", "--quiet", "."])).failure;
  if (!top.failure && !isIgnored) return { root: top.stdout.toString().replace(/\n$/, ""), isGit: true };
  // Fail on another user's repository. Reading it as a plain directory would give a build the files that git ignores.
  if (/dubious ownership/.test(top.stderr)) await git.run(["rev-parse"], `unable to read ${directory}`);
  for (const root of ancestorsOf(directory)) {
    const listed = await readFile(path.join(root, "packages.manifest"))
      .then(parsePackageDirectories)
      .catch(() => []);
    if (listed.some((each) => isWithin(directory, path.join(root, each)))) return { root, isGit: false };
  }
  return { root: directory, isGit: false };
}

function snapshotOf(root: string) {
  const git = new Git(root, { trusted: true });
  const env = { GIT_OPTIONAL_LOCKS: "0" };
  return workingTreeSnapshot(git, () => git.run(["status", "--porcelain"], `unable to read ${root}`, { env }));
}

const shown = (file: string): string => path.relative(".", file);

async function parseFile<T>(file: string, parse: (input: Buffer) => T): Promise<T> {
  const input = await unlessMissing(readFile(file));
  if (!input) throw new UserError(`${shown(file)}: does not exist`);
  try {
    return parse(input);
  } catch (error) {
    if (error instanceof FileError) throw new UserError(`${shown(file)}: ${error.description}`);
    throw error instanceof ManifestError ? new UserError(error.in(shown(file))) : error;
  }
}

/** Finds the packages that a `packages.manifest` lists, and other directories with a `manifest` outside any package. */
async function findPackageDirectories(root: string, files: readonly string[]): Promise<string[]> {
  const markers = files.filter((file) => /(^|\/)(packages\.)?manifest$/.test(file));
  const depthOf = (file: string): number => file.split("/").length - (file.endsWith("packages.manifest") ? 0.5 : 0);
  const covered: string[] = [];
  const found: string[] = [];
  for (const marker of markers.sort((a, b) => depthOf(a) - depthOf(b) || a.localeCompare(b))) {
    const directory = path.dirname(marker);
    if (covered.some((outer) => isWithin(directory, outer))) continue;
    const file = path.join(root, marker);
    // Skip other tools' files named `manifest`. NULs are dropped so that a build2 manifest in UTF-16 gets an error.
    const text = (await readFile(file, "latin1").catch(() => "")).replaceAll("\0", "");
    if (!/^[ \t]*(:[ \t]*1\b|(name|location)[ \t]*:)/m.test(text)) continue;
    const listed = marker.endsWith("packages.manifest") ? await parseFile(file, parsePackageDirectories) : ["."];
    found.push(...listed.map((each) => path.join(directory, each)));
    covered.push(directory);
  }
  return found;
}

async function readLinks(root: string, repositoriesFile: string | undefined): Promise<SourceLink[]> {
  if (repositoriesFile === undefined) return [];
  const file = path.join(root, repositoriesFile);
  const base = parseLocation(path.dirname(file), "dir");
  return parseFile(file, (input) => resolveLinks(parseRepositoriesManifest(input).links, base));
}

/** Reads a project's files and packages. `hidden` lists files and directories that must not reach a build. */
export async function readProject(root: string, isGit: boolean, hidden: readonly string[]): Promise<Project> {
  const isShown = (file: string): boolean => !hidden.some((each) => isWithin(path.join(root, file), each));
  const files = (await listFiles(root, isGit)).filter(isShown);
  const snapshot = isGit ? await snapshotOf(root) : { time: new Date(0), id: undefined };
  const translateVersion = (version: Version): Version =>
    isLatestSnapshot(version.text) ? parseVersion(completeSnapshot(version.text, snapshot)) : version;

  const packages: LocalPackage[] = [];
  for (const subdirectory of await findPackageDirectories(root, files)) {
    const file = path.join(root, subdirectory, "manifest");
    const manifest = await parseFile(file, (input) => parsePackageManifest(input, { translateVersion }));
    const repositoriesFile = ancestorsOf(subdirectory)
      .map((directory) => path.join(directory, "repositories.manifest"))
      .find((candidate) => files.includes(candidate));
    packages.push({ manifest, subdirectory, repositoriesFile, links: await readLinks(root, repositoriesFile) });
  }
  return { root, isGit, files, commit: snapshot.id, packages };
}
