import { mkdir, writeFile } from "node:fs/promises";
import path from "node:path";
import { makeDirectory } from "../../fsops/durable.js";
import { serializeManifest, serializeManifestList } from "../../manifest/serialize.js";
import { removeTree } from "../../sandbox/remove-tree.js";
import { type FetchedPackage, specificationOf } from "../packages/source.js";

/** The path at which the sources are mounted inside the sandbox. */
export const SOURCES_PATH = "/sources";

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
  async offer(sources: readonly FetchedPackage[]): Promise<void> {
    const packages = new Map([...sources, ...this.offered].map((source) => [specificationOf(source), source]));
    const entries = [...packages.values()].map(
      ({ tree, subdirectory }) => [["location", `${path.posix.join(tree, subdirectory)}/`]] as const,
    );
    await writeFile(path.join(this.sources, "packages.manifest"), serializeManifestList(entries));
    await writeFile(path.join(this.sources, "repositories.manifest"), serializeManifest([]));
  }

  /** Keeps packages listed for later builds, whose shared bpkg configuration still refers to them. */
  retain(sources: readonly FetchedPackage[]): void {
    this.offered = [...this.offered, ...sources];
  }
}
