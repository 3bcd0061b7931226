// bpkg's fetch cache knows an archive by its package's name and version alone. A client that holds one goes on using it,
// with a warning, when the index has other bytes under that version.

import { compareVersions, parseVersion } from "../build2/version.js";
import { labelOf, type Release } from "./release.js";
import type { RepositoryState } from "./snapshot.js";

export const REMOVAL_WARNING =
  "clients keep a removed archive in their fetch caches and would use it in place of another of the same version; " +
  "publish a correction as a new revision (VERSION+N)";

/** The warning for a release whose version was once published with other bytes. */
export function reuseWarning({ removed }: RepositoryState, release: Release): string | undefined {
  const { key, version, sha256sum } = release;
  const isReused = removed.some(
    (old) =>
      old.key === key && old.sha256sum !== sha256sum && compareVersions(parseVersion(old.version), version) === 0,
  );
  if (!isReused) return undefined;
  const next = `${version.text.replace(/\+\d+$/, "")}+${(version.revision ?? 0) + 1}`;
  return (
    `${labelOf(release)} was published before with other content, which clients that fetched it go on using from ` +
    `their fetch caches; publish it as the new revision ${next}`
  );
}
