import { explained, InvalidValue, quote } from "../build2/error.js";
import { FileError } from "../build2/file-error.js";
import { type RepositoryLocation, resolveLocation } from "../build2/location.js";
import type { PackageManifest } from "../build2/package/model.js";
import type { RepositoryLink } from "../build2/repositories-manifest.js";
import { UserError } from "../platform/errors/user-error.js";

/** A repository that cannot be read. Whoever named it may see the message. */
export class SourceError extends UserError {
  override readonly name = "SourceError";
}

export interface SourceLink extends Pick<RepositoryLink, "role" | "trust"> {
  readonly location: RepositoryLocation;
}

export interface SourcePackage {
  /** With its files inlined, and `$` and `.z` completed. In a pkg repository, it has `location` and `sha256sum`. */
  readonly manifest: PackageManifest;
  /** The repositories that its own names; in git, as of its commit. */
  readonly links: readonly SourceLink[];
  readonly commit?: string;
  /** In git, the fragment that selects its commit even after the branches and tags have moved. */
  pinnedFragment?(): string;
  /** Its place within what `fetchInto` writes; `.` for the root. */
  readonly subdirectory: string;
  /**
   * Writes its unpacked archive, or its whole commit with submodules, into an empty directory, and resolves to the
   * package's own. A local directory is not copied.
   */
  fetchInto(directory: string): Promise<string>;
}

export interface SourceRepository {
  readonly location: RepositoryLocation;
  /** Of the certificate that a signed pkg repository was checked against. */
  readonly fingerprint?: string | undefined;
  readonly packages: readonly SourcePackage[];
  /** In git, as of the newest selected commit. */
  readonly links: readonly SourceLink[];
}

/** An index, or all manifests and texts of a git repository's packages. It is held in memory. */
export const MAX_METADATA_BYTES = 64 * 1024 * 1024;
/** Files, links and directories of one archive or commit. */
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
