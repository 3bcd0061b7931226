import { explained, InvalidValue, quote } from "../build2/error.js";
import { FileError } from "../build2/file-error.js";
import { type RepositoryLocation, resolveLocation } from "../build2/location.js";
import type { PackageManifest } from "../build2/package/model.js";
import type { RepositoryLink } from "../build2/repositories-manifest.js";
import { UserError } from "../platform/errors/user-error.js";
import type { Reference } from "./git/references.js";

/** The error for a repository that cannot be read. Its message is safe to show to the user who named it. */
export class SourceError extends UserError {
  override readonly name = "SourceError";
}

export interface SourceLink extends Pick<RepositoryLink, "role" | "trust"> {
  readonly location: RepositoryLocation;
}

export interface SourcePackage {
  /** The manifest, with files inlined and `$` and `.z` resolved. A pkg repository adds `location` and `sha256sum`. */
  readonly manifest: PackageManifest;
  /** The repositories that the package's repository refers to. For git, they are read from the package's commit. */
  readonly links: readonly SourceLink[];
  readonly commit?: string;
  /** For git, returns a URL fragment that selects the package's commit even after branches and tags have moved. */
  pinnedFragment?(withOverrides?: PackageManifest): string;
  /** The package's directory within what `fetchInto` writes, or `.` for the root. */
  readonly subdirectory: string;
  /**
   * Writes the package's unpacked archive, or its whole commit with submodules, into an empty directory. A package in a
   * local directory is not copied.
   */
  fetchInto(directory: string): Promise<void>;
}

export interface SourceRepository {
  readonly location: RepositoryLocation;
  /** The fingerprint of the certificate that a signed pkg repository was verified with. */
  readonly fingerprint?: string | undefined;
  /** The branches and tags that a git repository had when it was read. */
  readonly references?: readonly Reference[];
  readonly packages: readonly SourcePackage[];
  /** The repositories that this one refers to. For git, they are read from the newest selected commit. */
  readonly links: readonly SourceLink[];
}

/** Limits a package index, or all manifests and texts of a git repository, because they are held in memory. */
export const MAX_METADATA_BYTES = 64 * 1024 * 1024;
/** Limits the number of files, links and directories in one archive or commit. */
export const MAX_ENTRIES = 500_000;

export function resolveLinks(links: readonly RepositoryLink[], base: RepositoryLocation): SourceLink[] {
  try {
    return links.map(({ role, location, type, trust }) => ({
      role,
      trust,
      location: explained(`invalid ${role} ${quote(location)}`, () => resolveLocation(location, base, type)),
    }));
  } catch (error) {
    throw error instanceof InvalidValue ? new FileError("repositories.manifest", error.message) : error;
  }
}
