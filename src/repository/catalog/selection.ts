import { ifValid } from "../../build2/error.js";
import { compareAscii, nameKey } from "../../build2/name.js";
import { compileWildcard } from "../../build2/pattern.js";
import { compareVersions, parseVersion, type Version } from "../../build2/version.js";
import { valueOf } from "../../manifest/manifest.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import { pairsOf, type Release } from "../release.js";
import type { Snapshot } from "../snapshot.js";

/** A filter for releases. A field that is absent matches every release. */
export interface Selection {
  /** A wildcard pattern for the package's name. */
  readonly name?: string | undefined;
  /** A wildcard pattern for the project's name. */
  readonly project?: string | undefined;
  /** A version without a revision matches all of its revisions. */
  readonly version?: string | undefined;
  readonly sections: readonly string[];
}

function versionTest(text: string | undefined): (version: Version) => boolean {
  if (text === undefined) return () => true;
  const asked = ifValid(() => parseVersion(text, { keepZeroRevision: true }));
  if (!asked) return () => false;
  return (version) =>
    compareVersions(version, asked, { ignoreRevision: true }) === 0 &&
    (asked.revision === undefined || asked.revision === (version.revision ?? 0));
}

/** Filters releases. It caches each release's project, because finding that means parsing the manifest. */
export class Selector {
  private readonly projects = new WeakMap<Release, string>();

  /** Returns the matching releases, ordered by project, then by name, then by descending version. */
  async select(
    { releases }: Snapshot,
    { name = "*", project = "*", version, sections }: Selection,
  ): Promise<Release[]> {
    const [fitsName, fitsProject, fitsVersion] = [
      compileWildcard(name),
      compileWildcard(project),
      versionTest(version),
    ];
    const selected: { release: Release; project: string }[] = [];
    await forEachYielding(releases, (release) => {
      if (!sections.includes(release.section) || !fitsVersion(release.version) || !fitsName(release.name)) return;
      const own = this.projectOf(release);
      if (fitsProject(own)) selected.push({ release, project: own });
    });
    // A snapshot lists versions in ascending order and the sort is stable, so reversing puts the highest first.
    selected.reverse().sort((a, b) => compareAscii(a.project, b.project) || compareAscii(a.release.key, b.release.key));
    return selected.map(({ release }) => release);
  }

  private projectOf(release: Release): string {
    // The name is copied through a buffer, because a substring would keep the manifest's whole text in memory.
    const project =
      this.projects.get(release) ??
      Buffer.from(nameKey(valueOf(pairsOf(release), "project") ?? release.name)).toString();
    this.projects.set(release, project);
    return project;
  }
}
