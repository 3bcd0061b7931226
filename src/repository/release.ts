import { posix } from "node:path";
import { compareAscii, nameKey } from "../build2/name.js";
import type { PackageManifest } from "../build2/package/model.js";
import { readPackageManifest } from "../build2/package/parse.js";
import { compareVersions, type Version } from "../build2/version.js";
import type { Manifest } from "../manifest/manifest.js";
import { parseManifest } from "../manifest/parse.js";
import { serializePairs } from "../manifest/serialize.js";

export interface ReleaseMetadata {
  /** Empty in a repository without sections. */
  readonly section: string;
  readonly name: string;
  readonly version: Version;
  /** The archive's path within the section. */
  readonly location: string;
  readonly sha256sum: string;
  /** Of the archive, in bytes. */
  readonly size: number;
  /** Milliseconds since 1970. */
  readonly published: number;
  /** The name of the token that it came with. */
  readonly publisher: string | undefined;
  /** Lower revisions, which have left the index and can still be downloaded. */
  readonly replaced: readonly { readonly version: string; readonly location: string }[];
}

/** One version of a package in one section. */
export interface Release extends ReleaseMetadata {
  /** The name as it is compared. */
  readonly key: string;
  /** Its bytes in `packages.manifest`. */
  readonly entry: Buffer;
}

export function releaseOf(metadata: ReleaseMetadata, entry: Buffer): Release {
  const { section, name, version, location, sha256sum, size, published, publisher, replaced } = metadata;
  const key = nameKey(name);
  return { key, entry, section, name, version, location, sha256sum, size, published, publisher, replaced };
}

/** `deepManifest` is what `bpkg pkg-verify --deep --manifest` prints. */
export function newRelease(metadata: ReleaseMetadata, deepManifest: Manifest): Release {
  const pairs: Manifest = [...deepManifest, ["location", metadata.location], ["sha256sum", metadata.sha256sum]];
  return releaseOf(metadata, Buffer.from(`:\n${serializePairs(pairs)}`));
}

/** The values of a release's index entry. */
export function pairsOf({ entry }: Release): Manifest {
  return parseManifest(`: 1${entry.toString("utf8", ":".length)}`);
}

/** Parses the entry anew on each call. */
export function manifestOf(release: Release): PackageManifest {
  return readPackageManifest(pairsOf(release), { form: "index" });
}

/** The order of an index: by name ignoring case, then by ascending version. */
export function compareReleases(a: Release, b: Release): number {
  return compareAscii(a.key, b.key) || compareVersions(a.version, b.version) || compareAscii(a.section, b.section);
}

/** The archive's path under `1/`. */
export function archivePath({ section, location }: Pick<Release, "section" | "location">): string {
  return posix.join(section, location);
}

/** The paths under `1/` of the archive and of those of the revisions it replaced. */
export function allArchivePaths(release: Release): string[] {
  return [release, ...release.replaced].map(({ location }) => archivePath({ section: release.section, location }));
}

/** `NAME/VERSION` */
export function labelOf({ name, version }: Pick<Release, "name" | "version">): string {
  return `${name}/${version.text}`;
}

export function releasesByArchivePath(releases: readonly Release[]): Map<string, Release> {
  return new Map(releases.flatMap((release) => allArchivePaths(release).map((file) => [file, release] as const)));
}
