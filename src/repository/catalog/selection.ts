import { ifValid } from "../../build2/error.js";
import { compareAscii } from "../../build2/name.js";
import { compileWildcard } from "../../build2/pattern.js";
import { compareVersions, parseVersion, type Version } from "../../build2/version.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import { compareReleases, type Release } from "../release.js";
import { insertSorted } from "../sorted.js";
import { projectOf } from "./project.js";
import type { CatalogSource } from "./source.js";
import { highestFirst } from "./versions.js";

const RECENT_RELEASES = 10;

/** A filter for releases. A field that is absent matches every release. */
export interface Selection {
  /** A wildcard pattern for the package's name. */
  readonly name?: string | undefined;
  /** A wildcard pattern for the project's name. */
  readonly project?: string | undefined;
  /** A version without a revision matches all of its revisions. */
  readonly version?: string | undefined;
  /** A further condition. */
  readonly accepts: (release: Release) => boolean;
}

function versionTest(text: string | undefined): (version: Version) => boolean {
  if (text === undefined) return () => true;
  const asked = ifValid(() => parseVersion(text, { keepZeroRevision: true }));
  if (!asked) return () => false;
  return (version) =>
    compareVersions(version, asked, { ignoreRevision: true }) === 0 &&
    (asked.revision === undefined || asked.revision === (version.revision ?? 0));
}

/** Orders the releases of all sources by project, then by name, then by descending version. */
export async function orderByProject(sources: readonly CatalogSource[]): Promise<Release[]> {
  // Each project is sorted on its own, because one sort of everything would hold up the event loop.
  const projects = new Map<string, Release[]>();
  for (const { snapshot } of sources) {
    await forEachYielding(snapshot.releases, (release) => {
      const project = projectOf(release);
      if (!projects.get(project)?.push(release)) projects.set(project, [release]);
    });
  }
  const ordered: Release[] = [];
  await forEachYielding([...projects.keys()].sort(), (project) => {
    const releases = projects.get(project)?.sort((a, b) => compareAscii(a.key, b.key) || highestFirst(a, b)) ?? [];
    for (const release of releases) ordered.push(release);
  });
  return ordered;
}

/** Returns the releases that were published last, newest first. Mirrors are left out. */
export async function recentOf(sources: readonly CatalogSource[]): Promise<Release[]> {
  const latestFirst = (a: Release, b: Release): number => b.published - a.published || compareReleases(b, a);
  const recent: Release[] = [];
  for (const { snapshot } of sources.filter(({ other }) => !other?.mirror)) {
    await forEachYielding(snapshot.releases, (release) => {
      insertSorted(recent, release, latestFirst);
      if (recent.length > RECENT_RELEASES) recent.pop();
    });
  }
  return recent;
}

export async function select(releases: readonly Release[], selection: Selection): Promise<Release[]> {
  const [fitsName, fitsProject] = [selection.name, selection.project].map((text) => text && compileWildcard(text));
  const fitsVersion = versionTest(selection.version);
  const selected: Release[] = [];
  await forEachYielding(releases, (release) => {
    if (!fitsVersion(release.version) || (fitsName && !fitsName(release.key))) return;
    if ((!fitsProject || fitsProject(projectOf(release))) && selection.accepts(release)) selected.push(release);
  });
  return selected;
}
