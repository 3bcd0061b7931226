import { lstat, mkdir, readFile, realpath, writeFile } from "node:fs/promises";
import path from "node:path";
import { makeDirectory } from "../../fsops/durable.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { serializeManifest, serializeManifestList } from "../../manifest/serialize.js";
import { UserError } from "../../platform/errors/user-error.js";
import { removeTree } from "../../sandbox/remove-tree.js";
import { type FetchedPackage, specificationOf } from "../packages/source.js";

/** The path at which the sources are mounted inside the sandbox. */
export const SOURCES_PATH = "/sources";
const MAX_REPORT_BYTES = 1024 * 1024;

export type ListedPackage = Pick<FetchedPackage, "name" | "version" | "tree" | "subdirectory">;

/** The directories of one task, or of all the packages of one `brep build`. */
export class BuildWorkspace {
  /** The directory of fetched sources, which builds see read-only. */
  readonly sources: string;
  /** The only directory that builds can write to. Do not trust its contents or follow its links. */
  readonly work: string;
  /** The file that `brep sandbox --enter` takes to enter a build that has stopped at a breakpoint. */
  readonly breakpoint: string;
  /** Maps the name of each package that is installed in `work` to its version. */
  readonly installed = new Map<string, string>();
  private offered: readonly FetchedPackage[] = [];

  constructor(readonly directory: string) {
    this.sources = path.join(directory, "sources");
    this.work = path.join(directory, "work");
    this.breakpoint = path.join(directory, "breakpoint");
  }

  async create(): Promise<void> {
    await makeDirectory(this.directory, 0o700);
    await Promise.all([mkdir(this.sources), mkdir(this.work)]);
  }

  remove(): Promise<void> {
    return removeTree(this.directory);
  }

  /** Lists these and the retained packages as a `dir` repository, so that bpkg can use them without the network. */
  async offer(sources: readonly ListedPackage[]): Promise<void> {
    const packages = new Map([...sources, ...this.offered].map((source) => [specificationOf(source), source]));
    const entries = [...packages.values()].map(
      ({ tree, subdirectory }) => [["location", `${path.posix.join(tree, subdirectory)}/`]] as const,
    );
    await writeFile(path.join(this.sources, "packages.manifest"), serializeManifestList(entries));
    await writeFile(path.join(this.sources, "repositories.manifest"), serializeManifest([]));
  }

  /** Finds what a build left at `name` in `work`. A link is refused, as it could lead to any host file. */
  async find(name: string, what = name): Promise<string | undefined> {
    const file = path.join(await realpath(this.work), name);
    const real = await unlessMissing(realpath(file));
    if (real !== undefined && real !== file) throw new UserError(`${what} was replaced by a link`);
    return real;
  }

  /** Reads a small file that a step wrote for the agent. */
  async readReport(name: string): Promise<string | undefined> {
    const file = await this.find(name);
    if (file === undefined) return undefined;
    const status = await lstat(file);
    if (!status.isFile() || status.size > MAX_REPORT_BYTES) throw new UserError(`${name} is not a file of up to 1 MiB`);
    return readFile(file, "utf8");
  }

  /** Keeps packages listed for later builds, whose shared bpkg configuration still refers to them. */
  retain(sources: readonly FetchedPackage[]): void {
    this.offered = [...this.offered, ...sources];
  }
}
