import { mkdir, writeFile } from "node:fs/promises";
import path from "node:path";
import { makeDirectory } from "../../fsops/durable.js";
import { serializeManifest, serializeManifestList } from "../../manifest/serialize.js";
import { removeTree } from "../../sandbox/remove-tree.js";
import { type Source, specificationOf } from "../packages/source.js";

/** Where a build finds the sources. */
export const SOURCES_PATH = "/sources";

/** The directories of one task, or of all the packages of one `brep build`. */
export class Workspace {
  /** Shown to builds read-only. */
  readonly sources: string;
  /** The only place that builds can write to. Nothing in it can be trusted, least of all a link. */
  readonly work: string;
  /** The file by which a build that stopped at a breakpoint is entered. */
  readonly breakpoint: string;
  /** The version of each package, by name, whose output is in `work`. */
  readonly installed = new Map<string, string>();
  private offered: readonly Source[] = [];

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

  /** Makes the sources a `dir` repository of these packages and the retained ones, which needs no network. */
  async offer(sources: readonly Source[]): Promise<void> {
    const packages = new Map([...sources, ...this.offered].map((source) => [specificationOf(source), source]));
    const entries = [...packages.values()].map(
      ({ tree, subdirectory }) => [["location", `${path.posix.join(tree, subdirectory)}/`]] as const,
    );
    await writeFile(path.join(this.sources, "packages.manifest"), serializeManifestList(entries));
    await writeFile(path.join(this.sources, "repositories.manifest"), serializeManifest([]));
  }

  /** Keeps packages on offer for later builds, whose shared configuration still refers to them. */
  retain(sources: readonly Source[]): void {
    this.offered = [...this.offered, ...sources];
  }
}
