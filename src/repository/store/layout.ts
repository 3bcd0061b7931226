import path from "node:path";
import type { MirrorSetting } from "../../config/options/mirrors.js";

export const REPOSITORIES = "repositories.manifest";
export const PACKAGES = "packages.manifest";
export const SIGNATURE = "signature.manifest";
export const INDEX_FILES: readonly string[] = [REPOSITORIES, PACKAGES, SIGNATURE];
export const RECORDS = "records.jsonl";
/** A generation's files are read-only, because editing one through its link under `1/` would break the checksums. */
export const READ_ONLY = 0o444;

/**
 * The paths in a repository's directory. Each commit writes a generation, which is a new directory with all index
 * files, and then points the symbolic link `current` at it. The index files under `1/` are links through `current`, so
 * they all change at once.
 */
export class Layout {
  /** The directory `1/`, which is served to clients. */
  readonly served: string;
  /** The directory of the settings files, which the operator edits. */
  readonly settings: string;
  readonly audit: string;
  readonly generations: string;
  readonly current: string;
  readonly writerDirectories: string;
  readonly lockTarget: string;

  constructor(
    readonly root: string,
    /** The site's mirrors, to which links in the settings files are redirected. */
    readonly mirrors: readonly MirrorSetting[] = [],
  ) {
    this.served = path.join(root, "1");
    this.settings = path.join(root, "settings");
    this.audit = path.join(root, "audit");
    this.generations = path.join(root, "index");
    this.current = path.join(this.generations, "current");
    this.writerDirectories = path.join(root, ".work");
    this.lockTarget = path.join(root, ".write");
  }
}

/**
 * Returns the name of a section's index file in a generation. It includes the section, as there are no subdirectories.
 */
export function storedName(section: string, file: string): string {
  return section ? `${section.replaceAll("/", ",")},${file}` : file;
}
