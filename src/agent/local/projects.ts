import { createReadStream } from "node:fs";
import { mkdtemp, realpath, stat } from "node:fs/promises";
import os from "node:os";
import path from "node:path";
import { nameKey } from "../../build2/name.js";
import { isWithin } from "../../fsops/is-within.js";
import { sha256Of } from "../../fsops/sha256.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { extractTar } from "../../platform/archive/extract-tar.js";
import { UserError } from "../../platform/errors/user-error.js";
import { removeTree } from "../../sandbox/remove-tree.js";
import { MAX_ENTRIES } from "../../sources/source.js";
import { findRoot, type LocalPackage, type Project, readProject } from "./project.js";

/** Finds the packages that a command line names, reading each project once. */
export class Projects implements AsyncDisposable {
  readonly byRoot = new Map<string, Project>();

  private readonly unpacked: string[] = [];

  /** `hidden` lists paths to leave out of every project. `maxBytes` limits each unpacked archive. */
  constructor(
    private readonly hidden: readonly string[],
    private readonly maxBytes: number,
  ) {}

  /** Finds the packages below a directory, or the package that contains it. */
  async at(directory: string): Promise<LocalPackage[]> {
    const project = await this.around(directory);
    const place = path.relative(project.root, await realpath(directory)) || ".";
    const found = project.packages.filter(
      ({ subdirectory }) => isWithin(subdirectory, place) || isWithin(place, subdirectory),
    );
    if (found.length > 0) return found;
    throw new UserError(
      `no package in ${path.resolve(directory)}: a package is a directory with a file named manifest`,
    );
  }

  async named(argument: string): Promise<LocalPackage[]> {
    const status = await unlessMissing(stat(argument));
    if (status?.isFile() && /\.t(ar(\.\w+)?|gz)$/.test(argument)) return this.inArchive(path.resolve(argument));
    const isDirectory = status?.isDirectory();
    if (isDirectory && /[/]|^\./.test(argument)) return this.at(argument);
    const { packages } = await this.around(".");
    const found = packages.filter((each) => nameKey(each.manifest.name) === nameKey(argument));
    if (found.length > 0) return found;
    if (isDirectory) return this.at(argument);
    const known = packages.length > 0 ? `; there are ${packages.map(({ manifest }) => manifest.name).join(", ")}` : "";
    throw new UserError(`${argument} is not a package of this project, a directory or an archive${known}`);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const directory of this.unpacked) await removeTree(directory);
  }

  private async inArchive(file: string): Promise<LocalPackage[]> {
    const root = await mkdtemp(path.join(os.tmpdir(), "brep-archive-"));
    this.unpacked.push(root);
    await extractTar(file, root, { maxBytes: this.maxBytes, maxEntries: MAX_ENTRIES }).catch((error) => {
      throw error instanceof UserError ? new UserError(`${file}: ${error.message}`) : error;
    });
    const project = await readProject(root, false, []);
    if (project.packages.length === 0) throw new UserError(`no package in ${file}`);
    this.byRoot.set(root, { ...project, archive: { file, sha256: await sha256Of(createReadStream(file)) } });
    return [...project.packages];
  }

  private async around(directory: string): Promise<Project> {
    const { root, isGit } = await findRoot(directory);
    const project = this.byRoot.get(root) ?? (await readProject(root, isGit, this.hidden));
    this.byRoot.set(root, project);
    return project;
  }
}
