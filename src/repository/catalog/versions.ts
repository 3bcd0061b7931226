import { compareVersions, type Version } from "../../build2/version.js";
import type { Release } from "../release.js";
import { releasesNamed, yankedNamed } from "../snapshot.js";
import type { CatalogSource } from "./source.js";

// A mirrored package may have nothing but its name in common with one of the site's. So wherever one release must
// stand for a name, a mirror's is chosen only if neither the site's own repository nor the loadtab has one.

/** Collects releases from each source, and sorts them by `order` with the mirrored ones last. Ties keep their order. */
function collect(
  sources: readonly CatalogSource[],
  releasesOf: (source: CatalogSource) => Release[],
  order: (a: Release, b: Release) => number,
): Release[] {
  const [local, mirrored]: [Release[], Release[]] = [[], []];
  for (const source of sources) {
    for (const release of releasesOf(source)) (source.other?.mirror ? mirrored : local).push(release);
  }
  return local.sort(order).concat(mirrored.sort(order));
}

export const highestFirst = (a: Release, b: Release): number => compareVersions(b.version, a.version);

/** Returns a package's releases, highest version first. A version appears once for each section that has it. */
export function versionsIn(sources: readonly CatalogSource[], name: string, { withYanked = false } = {}): Release[] {
  const releasesOf = ({ snapshot }: CatalogSource): Release[] =>
    [...(withYanked ? yankedNamed(snapshot, name) : []), ...releasesNamed(snapshot, name)].reverse();
  return collect(sources, releasesOf, highestFirst);
}

/** Finds a release, yanked or not. If that revision was replaced, a later one is found, so that old links work. */
export function findIn(sources: readonly CatalogSource[], name: string, asked: Version): Release | undefined {
  const fits = ({ version }: Release): boolean =>
    compareVersions(version, asked, { ignoreRevision: true }) === 0 && compareVersions(version, asked) >= 0;
  const releasesOf = ({ snapshot }: CatalogSource): Release[] =>
    [...releasesNamed(snapshot, name), ...yankedNamed(snapshot, name)].filter(fits);
  return collect(sources, releasesOf, (a, b) => highestFirst(b, a))[0];
}
