// bpkg's fetch cache identifies an archive only by its package's name and version. If a version is published again with
// other content, a client that has the old archive prints a warning and goes on using it.

import { compareVersions, parseVersion, type Version } from "../build2/version.js";
import { labelOf, type Release } from "./release.js";
import type { RepositoryState } from "./snapshot.js";

export const REMOVAL_WARNING =
  "clients keep a removed archive in their fetch caches and would use it in place of another of the same version; " +
  "publish a correction as a new revision (VERSION+N)";

export const nextRevision = ({ text, revision = 0 }: Version): string =>
  `${text.replace(/\+\d+$/, "")}+${revision + 1}`;

/** Returns a warning if the release's version was published before with other content. */
export function reuseWarning({ removed }: RepositoryState, release: Release): string | undefined {
  const { key, version, sha256sum } = release;
  const isReused = removed.some(
    (old) =>
      old.key === key && old.sha256sum !== sha256sum && compareVersions(parseVersion(old.version), version) === 0,
  );
  if (!isReused) return undefined;
  return (
    `${labelOf(release)} was published before with other content, which clients that fetched it go on using from ` +
    `their fetch caches; publish it as the new revision ${nextRevision(version)}`
  );
}
