import { satisfies } from "../../build2/constraint.js";
import { nameKey } from "../../build2/name.js";
import { type Dependency, isToolchainName } from "../../build2/package/model.js";
import { isStub } from "../../build2/version.js";
import { yieldIfDue } from "../../platform/process/yielding.js";
import { missingDependencies } from "../dependencies.js";
import { labelOf, manifestOf, type Release } from "../release.js";
import { named } from "../snapshot.js";
import { isReadable } from "./entries.js";

/** The sorted releases of each repository in which packages are looked for. */
type Listings = readonly (readonly Release[])[];

/** Picks the newest matching release of each section, because a client may use any one section without the others. */
export function newestMatches(listings: Listings, name: string, matches: (release: Release) => boolean): Release[] {
  return listings.flatMap((releases) => {
    const matching = named(releases, name).filter(matches);
    return [...new Map(matching.map((release) => [release.section, release])).values()];
  });
}

/**
 * Finds the releases that bpkg may choose when it builds `roots`. Only build2 can evaluate a condition, so every
 * alternative is followed. Where several constraints meet, the best version for all is the best for one of them.
 */
export async function closureOf(roots: readonly Release[], listings: Listings) {
  const releases = new Set(roots);
  const names = new Set<string>();
  const limits: Dependency[] = [];
  const warnings: string[] = [];
  const lookups = listings.map((each) => (name: string) => named(each, name).map(({ version }) => version));
  function add({ name, constraint }: Dependency): void {
    const fits = ({ version }: Release): boolean => !constraint || isStub(version) || satisfies(version, constraint);
    for (const release of newestMatches(listings, name, fits)) releases.add(release);
  }

  for (const release of releases) {
    await yieldIfDue();
    if (!isReadable(release)) {
      warnings.push(`the manifest of ${labelOf(release)} cannot be read, so its dependencies are left out`);
      continue;
    }
    const manifest = manifestOf(release);
    for (const { alternatives, buildtime } of manifest.depends)
      for (const dependency of alternatives.flatMap(({ dependencies }) => dependencies))
        if (!buildtime || !isToolchainName(dependency.name)) add(dependency);
    for (const missing of missingDependencies(manifest, lookups))
      warnings.push(`${labelOf(release)} needs ${missing}, which no mirror has`);

    // A `constrains` value counts only for a package that is needed anyway, whichever of the two is met first.
    names.add(release.key);
    for (const limit of manifest.constrains) if (names.has(nameKey(limit.name))) add(limit);
    limits.push(...manifest.constrains);
    for (const limit of limits) if (nameKey(limit.name) === release.key) add(limit);
  }
  return { releases, warnings };
}
