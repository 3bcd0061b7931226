import { posix } from "node:path";
import { compareVersions } from "../../build2/version.js";
import { textProblem } from "../../manifest/text.js";
import { UserError } from "../../platform/errors/user-error.js";
import { archivePath, compareReleases, isYanked, labelOf, newRelease, type Release } from "../release.js";
import type { YankLookup } from "./known-yanks.js";
import { type Inspection, sectionOf } from "./scan.js";

interface CollectedReleases {
  /** The releases in index order. A lower revision is in the `replaced` of the next one, unless it is yanked. */
  readonly releases: Release[];
  /** One message for each file that could not become a release. */
  readonly problems: string[];
}

export const isSameVersion = (a: Release, b: Release): boolean =>
  a.key === b.key && a.section === b.section && compareVersions(a.version, b.version, { ignoreRevision: true }) === 0;

/** Returns the release `higher`, with `lower` added to the revisions that it has replaced. */
export function replacing(higher: Release, lower: Release): Release {
  const all = [...lower.replaced, { version: lower.version.text, location: lower.location }, ...higher.replaced];
  return { ...higher, replaced: [...new Map(all.map((each) => [each.location, each])).values()] };
}

function foldRevisions(found: Release[], problems: string[]): Release[] {
  const newest = new Map<string, Release[]>();
  for (const release of found.sort(compareReleases)) {
    const kept = newest.get(release.section) ?? [];
    newest.set(release.section, kept);
    const last = kept.at(-1);
    if (!last || !isSameVersion(last, release)) kept.push(release);
    else if (compareReleases(last, release) === 0)
      problems.push(`${archivePath(release)}: ${labelOf(release)} is also in ${archivePath(last)}`);
    else if (isYanked(last)) kept.push(release);
    else kept.splice(-1, 1, replacing(release, last));
  }
  return [...newest.values()].flat().sort(compareReleases);
}

/**
 * Turns verified archives into releases. A file in `known` keeps its section, publisher and publication time, because
 * its path alone could suggest another section.
 */
export function collectReleases(
  inspections: ReadonlyMap<string, Inspection>,
  sections: readonly string[],
  yankOf: YankLookup,
  known: ReadonlyMap<string, Release> = new Map(),
): CollectedReleases {
  const problems: string[] = [];
  const found: Release[] = [];
  for (const [file, inspection] of inspections) {
    const old = known.get(file);
    const section = old?.section ?? sectionOf(file, sections);
    if ("problem" in inspection) problems.push(`${file}: ${inspection.problem}`);
    else if (section === undefined) problems.push(`${file}: it is in no section`);
    else if (textProblem(file)) problems.push(`${file}: an index cannot hold this path`);
    else {
      const { manifest, values, sha256sum, size } = inspection.archive;
      const { name, version } = manifest;
      const { published, publisher } = old ?? { published: inspection.modified, publisher: undefined };
      const location = posix.relative(`/${section}`, `/${file}`);
      const metadata = { section, name, version, location, sha256sum, size, published, publisher, replaced: [] };
      const release = newRelease(metadata, values);
      const yank = yankOf(release);
      found.push(yank ? Object.assign(release, { yank }) : release);
    }
  }
  return { releases: foldRevisions(found, problems), problems };
}

/** Throws the problems as one error, unless the operator asked to skip the invalid files. */
export function stopOnProblems(problems: readonly string[], skipInvalid: boolean): void {
  if (problems.length === 0 || skipInvalid) return;
  throw new UserError([...problems, "nothing was changed; --skip-invalid goes on without these files"].join("\n"));
}
