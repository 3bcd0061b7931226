import { existsSync } from "node:fs";
import path from "node:path";
import type { PackageReference } from "../../build2/package-reference.js";
import { UserError } from "../../platform/errors/user-error.js";
import { operator } from "../../site/audit/entry.js";
import { localVersions, missingDependencies } from "../dependencies.js";
import { archivePath, compareReleases, isYanked, labelOf, manifestOf, type Release, releaseOf } from "../release.js";
import type { Repository } from "../repository.js";
import { type Snapshot, storedNamed } from "../snapshot.js";
import { isSameVersion } from "./collect-releases.js";
import type { Report } from "./reindex.js";
import { selectReleases } from "./select.js";

const placeOf = (release: Release): string => labelOf(release) + (release.section && ` in ${release.section}`);

/** Describes the listed releases whose dependencies the repository met before a change, and does not meet after it. */
function brokenDependents(before: Snapshot, after: Snapshot, withdrawn: readonly Release[]): string[] {
  const keys = [...new Set(withdrawn.map(({ key }) => key))];
  const missingIn = (snapshot: Snapshot) => {
    const lookups = new Map(
      [...snapshot.sections.keys()].map((name) => [
        name,
        localVersions(snapshot, name, { withPrerequisites: true }).lookup,
      ]),
    );
    return (release: Release): string[] =>
      missingDependencies(manifestOf(release), [lookups.get(release.section) ?? (() => [])]);
  };
  const [missedBefore, missedAfter] = [missingIn(before), missingIn(after)];
  return after.releases.flatMap((release) => {
    // Searching the text is much cheaper than parsing every manifest.
    const text = release.entry.toString("latin1").toLowerCase();
    if (!text.includes("\ndepends:") || !keys.some((key) => key !== release.key && text.includes(key))) return [];
    const missing = missedAfter(release);
    const known = missing.length > 0 ? missedBefore(release) : [];
    const lost = missing.filter((dependency) => !known.includes(dependency));
    return lost.length > 0
      ? `${placeOf(release)} needs ${lost.join(", ")}, which this repository no longer offers`
      : [];
  });
}

/** Takes the named releases out of the index, or gives yanked ones a new reason. One unknown reference cancels it all. */
export async function yankReleases(
  repository: Repository,
  references: readonly PackageReference[],
  { reason, section }: { reason: string; section?: string | undefined },
): Promise<Report> {
  const { before, after, selected } = await repository.change((draft) => {
    const selected = selectReleases(draft, references, section);
    for (const release of selected) {
      if (isYanked(release) && release.yank.reason === reason) continue;
      draft.yank(release, { reason, time: isYanked(release) ? release.yank.time : Date.now() });
      draft.log(operator(), "yank", release, { reason });
    }
    return { before: draft.base, after: draft.toSnapshot(""), selected };
  });
  return {
    changes: selected.map((release) => `yanked ${placeOf(release)}`),
    warnings: brokenDependents(before, after, selected),
  };
}

/** Puts the named releases back into the index. A name alone stands for all of a package's that can return. */
export function unyankReleases(
  repository: Repository,
  references: readonly PackageReference[],
  section: string | undefined,
): Promise<Report> {
  return repository.change((draft) => {
    function obstacleTo(release: Release): string | undefined {
      const newer = storedNamed(draft, release.name).findLast(
        (other) => isSameVersion(other, release) && compareReleases(other, release) > 0,
      );
      if (newer) return `${placeOf(release)} stays yanked, because the newer revision ${newer.version.text} is present`;
      if (existsSync(path.join(repository.layout.served, archivePath(release)))) return undefined;
      return `${placeOf(release)} stays yanked, because its archive is missing`;
    }
    const returning = new Set<Release>();
    const warnings: string[] = [];
    for (const reference of references) {
      const yanked = selectReleases(draft, [reference], section).filter(isYanked);
      if (yanked.length === 0) throw new UserError(`${reference.text} is not yanked`);
      for (const release of yanked) {
        const obstacle = obstacleTo(release);
        if (!obstacle) returning.add(release);
        else if (reference.version) throw new UserError(obstacle);
        else warnings.push(obstacle);
      }
    }
    for (const release of returning) {
      draft.unlist(release);
      draft.add(releaseOf(release, release.entry));
      draft.log(operator(), "unyank", release);
    }
    return { changes: [...returning].map((release) => `unyanked ${placeOf(release)}`), warnings };
  });
}
