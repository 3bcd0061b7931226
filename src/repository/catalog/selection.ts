import { ifValid } from "../../build2/error.js";
import { compareAscii, nameKey } from "../../build2/name.js";
import { compileWildcard } from "../../build2/pattern.js";
import { compareVersions, parseVersion, type Version } from "../../build2/version.js";
import { valueOf } from "../../manifest/manifest.js";
import { pairsOf, type Release } from "../release.js";
import type { Snapshot } from "../snapshot.js";
import { forEachYielding } from "./yielding.js";

/** What is absent selects all. */
export interface Selection {
  /** A wildcard pattern. */
  readonly name?: string | undefined;
  /** A wildcard pattern. */
  readonly project?: string | undefined;
  /** Without a revision, it selects every revision. */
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

/** Selects among all releases. A release's project is read from its manifest when a search first needs it. */
export class Selector {
  private readonly projects = new WeakMap<Release, string>();

  /** By project, then by name, then from the greatest version. */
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
    // A snapshot lists versions in ascending order, and sorting is stable.
    selected.reverse().sort((a, b) => compareAscii(a.project, b.project) || compareAscii(a.release.key, b.release.key));
    return selected.map(({ release }) => release);
  }

  private projectOf(release: Release): string {
    // The key is a copy, so it does not keep the manifest's whole text in memory as a slice of it would.
    const project =
      this.projects.get(release) ??
      Buffer.from(nameKey(valueOf(pairsOf(release), "project") ?? release.name)).toString();
    this.projects.set(release, project);
    return project;
  }
}
