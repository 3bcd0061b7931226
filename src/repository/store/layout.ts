import path from "node:path";

export const REPOSITORIES = "repositories.manifest";
export const PACKAGES = "packages.manifest";
export const SIGNATURE = "signature.manifest";
export const INDEX_FILES: readonly string[] = [REPOSITORIES, PACKAGES, SIGNATURE];
export const RECORDS = "records.jsonl";

/**
 * Where things are in a repository's directory. Each change writes a whole new generation of index files and then
 * moves one symbolic link, `current`. The index files under `1/` are links through that one.
 */
export class Layout {
  /** What clients see. */
  readonly served: string;
  /** What the operator edits. */
  readonly settings: string;
  readonly generations: string;
  readonly current: string;
  readonly writerDirectories: string;
  readonly lockTarget: string;

  constructor(readonly root: string) {
    this.served = path.join(root, "1");
    this.settings = path.join(root, "settings");
    this.generations = path.join(root, "index");
    this.current = path.join(this.generations, "current");
    this.writerDirectories = path.join(root, ".work");
    this.lockTarget = path.join(root, ".write");
  }
}

/** The name of a section's index file within a generation, which is flat. */
export function storedName(section: string, file: string): string {
  return section ? `${section.replaceAll("/", ",")},${file}` : file;
}
