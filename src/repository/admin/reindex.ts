import { existsSync } from "node:fs";
import { UserError } from "../../platform/errors/user-error.js";
import { archivePath, labelOf, type Release, releasesByArchivePath } from "../release.js";
import type { Repository } from "../repository.js";
import { reuseWarning } from "../reuse.js";
import { applySettings, type SectionMap } from "../sections.js";
import type { SnapshotDraft } from "../snapshot-draft.js";
import { collectReleases, stopOnProblems } from "./collect-releases.js";
import { ArchiveInspector, listArchives, refuseObsolete } from "./scan.js";

export interface Report {
  /** One line for each release that was added, changed or dropped. */
  readonly changes: string[];
  readonly warnings: string[];
}

function describeChanges(before: readonly Release[], after: readonly Release[]): string[] {
  const old = new Map(before.map((release) => [archivePath(release), release]));
  const changes = after.flatMap((release) => {
    const was = old.get(archivePath(release));
    old.delete(archivePath(release));
    if (was?.sha256sum === release.sha256sum) return [];
    return was ? `changed ${labelOf(release)}: its archive has another checksum` : `added ${labelOf(release)}`;
  });
  return [...changes, ...[...old.values()].map((release) => `dropped ${labelOf(release)}`)];
}

/** Records the archives that were removed or changed, and warns of versions that are reused for other content. */
function trackReuse(draft: SnapshotDraft, before: readonly Release[], after: readonly Release[]): string[] {
  const checksumsOf = (releases: readonly Release[]) => new Set(releases.map(({ sha256sum }) => sha256sum));
  const [old, kept] = [checksumsOf(before), checksumsOf(after)];
  for (const { key, version, sha256sum } of before)
    if (!kept.has(sha256sum)) draft.recordRemoved({ key, version: version.text, sha256sum });
  return after.flatMap((release) => (old.has(release.sha256sum) ? [] : (reuseWarning(draft, release) ?? [])));
}

/**
 * Replaces a draft's releases with the archives found under `root`. `arePublished` says that clients have already been
 * served all of them, so an archive with obsolete manifest values is accepted even if the draft lacks it.
 */
export async function adoptArchives(
  draft: SnapshotDraft,
  root: string,
  inspector: ArchiveInspector,
  { skipInvalid, arePublished }: { skipInvalid: boolean; arePublished: boolean },
): Promise<Report> {
  const before = [...draft.releases];
  const known = releasesByArchivePath(before);
  const inspections = await inspector.inspectAll(await listArchives(root));
  const readable = refuseObsolete(inspections, (file) => arePublished || known.has(file));
  const { releases, problems } = collectReleases(readable, [...draft.sections.keys()], known);
  stopOnProblems(problems, skipInvalid);
  for (const release of before.toReversed()) draft.unlist(release);
  for (const release of releases) draft.add(release);
  draft.rewriteAll();
  return {
    changes: describeChanges(before, releases),
    warnings: [...problems, ...trackReuse(draft, before, releases)],
  };
}

/** Rebuilds the index from the archives and the settings. This also repairs a damaged index. */
export async function reindex(repository: Repository, sections: SectionMap, skipInvalid: boolean): Promise<Report> {
  const { layout } = repository;
  const inspector = new ArchiveInspector(layout.served);
  await inspector.inspectAll(await listArchives(layout.served));
  return repository.repair(async (draft) => {
    const isLost = draft.base.sections.size === 0 && existsSync(layout.served);
    if (isLost) {
      // Only the lost records named the sections and the certificate. `import` can recover them from the files.
      const advice = `restore ${layout.generations}, or run 'brep repo import ${layout.served}'`;
      throw new UserError(`the repository's records are missing or damaged; ${advice}`);
    }
    await applySettings(layout, draft, sections);
    return adoptArchives(draft, layout.served, inspector, { skipInvalid, arePublished: false });
  });
}
