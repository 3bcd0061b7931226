import { posix } from "node:path";
import { compareAscii, nameKey } from "../build2/name.js";
import type { PackageManifest } from "../build2/package/model.js";
import { readPackageManifest } from "../build2/package/parse.js";
import { compareVersions, type Version } from "../build2/version.js";
import type { Manifest } from "../manifest/manifest.js";
import { parseManifest } from "../manifest/parse.js";
import { serializePairs } from "../manifest/serialize.js";

export interface ReleaseMetadata {
  /** The section's name, which is empty in a repository without sections. */
  readonly section: string;
  readonly name: string;
  readonly version: Version;
  /** The archive's path within the section. */
  readonly location: string;
  readonly sha256sum: string;
  /** The archive's size in bytes. */
  readonly size: number;
  /** The time of publication, in milliseconds since 1970. */
  readonly published: number;
  /** The name of the token that the package was submitted with. */
  readonly publisher: string | undefined;
  /** The lower revisions of this version. They are no longer in the index, but can still be downloaded. */
  readonly replaced: readonly { readonly version: string; readonly location: string }[];
}

/** One version of a package in one section. */
export interface Release extends ReleaseMetadata {
  /** The package's name in lower case, for comparing and sorting. */
  readonly key: string;
  /** The release's entry in `packages.manifest`, byte for byte. */
  readonly entry: Buffer;
}

/** Why and when a release was withdrawn. */
export interface Yank {
  /** One line of the operator's text. */
  readonly reason: string;
  /** In milliseconds since 1970. */
  readonly time: number;
}

/** A release that is out of the index, but whose archives can still be downloaded. */
export interface YankedRelease extends Release {
  readonly yank: Yank;
}

export const isYanked = (release: Release): release is YankedRelease => "yank" in release;

export function releaseOf(metadata: ReleaseMetadata, entry: Buffer): Release {
  const { section, name, version, location, sha256sum, size, published, publisher, replaced } = metadata;
  const key = nameKey(name);
  return { key, entry, section, name, version, location, sha256sum, size, published, publisher, replaced };
}

/** Creates a release and its index entry. `deepManifest` is what `bpkg pkg-verify --deep --manifest` prints. */
export function newRelease(metadata: ReleaseMetadata, deepManifest: Manifest): Release {
  const pairs: Manifest = [...deepManifest, ["location", metadata.location], ["sha256sum", metadata.sha256sum]];
  return releaseOf(metadata, Buffer.from(`:\n${serializePairs(pairs)}`));
}

/** Parses a release's index entry into name-value pairs. */
export function pairsOf({ entry }: Release): Manifest {
  return parseManifest(`: 1${entry.toString("utf8", ":".length)}`);
}

/** Parses a release's index entry into a package manifest. The result is not cached. */
export function manifestOf(release: Release): PackageManifest {
  return readPackageManifest(pairsOf(release), { form: "index" });
}

/** Orders releases as the index does: by name ignoring case, then by ascending version, then by section. */
export function compareReleases(a: Release, b: Release): number {
  return compareAscii(a.key, b.key) || compareVersions(a.version, b.version) || compareAscii(a.section, b.section);
}

/** The archive's path under `1/`. */
export function archivePath({ section, location }: Pick<Release, "section" | "location">): string {
  return posix.join(section, location);
}

/** Returns the paths under `1/` of a release's archive and of the archives of the revisions that it replaced. */
export function allArchivePaths(release: Release): string[] {
  return [release, ...release.replaced].map(({ location }) => archivePath({ section: release.section, location }));
}

/** Returns `NAME/VERSION`, which is how messages name a release. */
export function labelOf({ name, version }: Pick<Release, "name" | "version">): string {
  return `${name}/${version.text}`;
}

export function releasesByArchivePath(releases: readonly Release[]): Map<string, Release> {
  return new Map(releases.flatMap((release) => allArchivePaths(release).map((file) => [file, release] as const)));
}
