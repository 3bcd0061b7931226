import { compareAscii } from "../../build2/name.js";
import { compareVersions } from "../../build2/version.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import { type Release, releaseOf } from "../release.js";
import { EMPTY, type Snapshot } from "../snapshot.js";
import type { LoadtabState } from "./loadtab.js";

const byVersion = (a: Release, b: Release): number =>
  compareAscii(a.key, b.key) || compareVersions(a.version, b.version);

function inSection(release: Release, section: string): Release {
  const { name, version, location, sha256sum, size, published, publisher, replaced, entry } = release;
  return releaseOf({ section, name, version, location, sha256sum, size, published, publisher, replaced }, entry);
}

/** Merges two sorted lists, without the releases of `later` whose version `earlier` has. */
async function merge(earlier: readonly Release[], later: readonly Release[]): Promise<Release[]> {
  const merged: Release[] = [];
  let next = 0;
  await forEachYielding(later, (release) => {
    for (let other = earlier[next]; other && byVersion(other, release) <= 0; other = earlier[++next])
      merged.push(other);
    const last = merged.at(-1);
    if (!last || byVersion(last, release) !== 0) merged.push(release);
  });
  return merged.concat(earlier.slice(next));
}

/**
 * Returns a function that joins what is to be built of the site's own repository and of the loadtab's into one
 * snapshot. A version is built from the first of them that has it. The `section` of a loadtab's release is its
 * repository's canonical name, which no section's name can be. Unchanged releases and snapshots stay the same objects.
 */
export function buildableReleases(): (own: Snapshot, state: LoadtabState) => Promise<Snapshot> {
  const copies = new WeakMap<Release, Release>();
  let known = { inputs: [] as readonly unknown[], snapshot: EMPTY };

  return async (own, { repositories, unbuiltSections }) => {
    const built = repositories.flatMap(({ line, snapshot }) => (line.isBuildable ? { line, snapshot } : []));
    const inputs = [own, unbuiltSections, ...built.flatMap(({ line, snapshot }) => [line, snapshot])];
    if (inputs.length === known.inputs.length && inputs.every((input, index) => input === known.inputs[index]))
      return known.snapshot;

    let releases = own.releases.filter(({ section }) => !unbuiltSections.includes(section));
    for (const { line, snapshot } of built) {
      const named: Release[] = [];
      await forEachYielding(snapshot.releases, (release) => {
        const copy = copies.get(release) ?? inSection(release, line.location.canonicalName);
        copies.set(release, copy);
        named.push(copy);
      });
      releases = await merge(releases, named);
    }
    known = { inputs, snapshot: { ...EMPTY, releases } };
    return known.snapshot;
  };
}
