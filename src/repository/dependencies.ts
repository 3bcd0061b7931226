import { posix } from "node:path";
import { satisfies } from "../build2/constraint.js";
import { isRelativeLocation } from "../build2/location.js";
import { formatDependency } from "../build2/package/dependencies.js";
import { type Alternatives, type Dependency, isToolchainName, type PackageManifest } from "../build2/package/model.js";
import { parseRepositoriesManifest, type RepositoryLink } from "../build2/repositories-manifest.js";
import type { Version } from "../build2/version.js";
import { releasesNamed, type Snapshot } from "./snapshot.js";

/** Returns the versions of a package that are available in some set of repositories. */
export type VersionLookup = (name: string) => readonly Version[];

/**
 * Follows a section's links as bpkg would. Returns a lookup for the sections of this repository that it reaches, and
 * the links that lead to other repositories.
 */
export function localVersions(
  snapshot: Snapshot,
  section: string,
  { withPrerequisites }: { withPrerequisites: boolean },
): { lookup: VersionLookup; others: RepositoryLink[] } {
  const reached = new Set<string>();
  const visited = new Set<string>();
  const others: RepositoryLink[] = [];

  // A complement counts as part of the repository, so its prerequisites count too. A prerequisite's own do not.
  function visit(name: string, isOwn: boolean): void {
    if (visited.has(`${isOwn} ${name}`)) return;
    visited.add(`${isOwn} ${name}`);
    reached.add(name);
    for (const link of parseRepositoriesManifest(snapshot.sections.get(name) ?? ": 1\n").links) {
      if (link.role === "prerequisite" && !isOwn) continue;
      const location = isRelativeLocation(link.location) ? posix.join(name, link.location) : link.location;
      const sibling = location.replace(/\/$/, "").replace(/^\.$/, "");
      if (snapshot.sections.has(sibling)) visit(sibling, isOwn && link.role === "complement");
      else others.push({ ...link, location });
    }
  }
  visit(section, withPrerequisites);

  const lookup: VersionLookup = (name) =>
    releasesNamed(snapshot, name).flatMap((release) => (reached.has(release.section) ? release.version : []));
  return { lookup, others };
}

function isMet({ buildtime, alternatives }: Alternatives, lookups: readonly VersionLookup[]): boolean {
  const isAvailable = ({ name, constraint }: Dependency): boolean =>
    (buildtime && isToolchainName(name)) ||
    lookups.some((lookup) => lookup(name).some((version) => !constraint || satisfies(version, constraint)));
  return alternatives.some(({ dependencies }) => dependencies.every(isAvailable));
}

/** Describes the missing packages of each `depends` value that no alternative satisfies. Conditions count as true. */
export function missingDependencies({ depends }: PackageManifest, lookups: readonly VersionLookup[]): string[] {
  const missing = depends
    .filter((value) => !isMet(value, lookups))
    .map((value) => {
      const lacks = (each: Dependency): boolean =>
        !isMet({ ...value, alternatives: [{ dependencies: [each] }] }, lookups);
      return value.alternatives
        .map(({ dependencies }) => dependencies.filter(lacks).map(formatDependency).join(" and "))
        .join(" | ");
    });
  return [...new Set(missing)];
}

/** Lists the `tests`, `examples` and `benchmarks` packages that are not available. Conditions count as true. */
export function missingTests({ tests }: PackageManifest, lookups: readonly VersionLookup[]): string[] {
  const lacks = (test: Dependency): boolean =>
    !isMet({ buildtime: false, alternatives: [{ dependencies: [test] }], comment: "" }, lookups);
  return [...new Set(tests.filter(lacks).map(formatDependency))];
}
