import { existsSync } from "node:fs";
import { UserError } from "../../platform/errors/user-error.js";
import { type Actor, type Details, operator } from "../../site/audit/entry.js";
import { archivePath, isYanked, labelOf, type Release, releasesByArchivePath } from "../release.js";
import type { Repository } from "../repository.js";
import { reuseWarning } from "../reuse.js";
import { applySettings, type SectionMap } from "../sections.js";
import { allStored } from "../snapshot.js";
import type { SnapshotDraft } from "../snapshot-draft.js";
import type { Layout } from "../store/layout.js";
import { collectReleases, stopOnProblems } from "./collect-releases.js";
import { knownYanks } from "./known-yanks.js";
import { ArchiveInspector, listArchives, refuseObsolete } from "./scan.js";

export interface Report {
  /** One line for each release that was added, changed or dropped. */
  readonly changes: string[];
  readonly warnings: string[];
}

/** Adds to the audit log how the releases have changed, and returns a line for each change. */
function logChanges(
  draft: SnapshotDraft,
  actor: Actor,
  before: readonly Release[],
  after: readonly Release[],
): string[] {
  const old = new Map(before.map((release) => [archivePath(release), release]));
  const changes: string[] = [];
  for (const release of after) {
    const was = old.get(archivePath(release));
    old.delete(archivePath(release));
    if (was?.sha256sum === release.sha256sum) continue;
    logAdded(draft, actor, release, { previous: was?.sha256sum });
    changes.push(was ? `changed ${labelOf(release)}: its archive has another checksum` : describeAdded(release));
  }
  for (const release of old.values()) {
    draft.log(actor, "remove", release);
    changes.push(`dropped ${labelOf(release)}`);
  }
  return changes;
}

export const describeAdded = (release: Release): string =>
  `added ${labelOf(release)}${isYanked(release) ? ", which is yanked" : ""}`;

export function logAdded(draft: SnapshotDraft, actor: Actor, release: Release, details: Details): void {
  draft.log(actor, "publish", release, details);
  if (isYanked(release)) draft.log(actor, "yank", release, { reason: release.yank.reason });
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
 * Replaces a draft's releases with the archives found under `1/`. `arePublished` says that clients have already been
 * served all of them, so an archive with obsolete manifest values is accepted even if the draft lacks it.
 */
export async function adoptArchives(
  draft: SnapshotDraft,
  layout: Layout,
  inspector: ArchiveInspector,
  { skipInvalid, arePublished, actor }: { skipInvalid: boolean; arePublished: boolean; actor: Actor },
): Promise<Report> {
  const before = allStored(draft);
  const known = releasesByArchivePath(before);
  const inspections = await inspector.inspectAll(await listArchives(layout.served));
  const readable = refuseObsolete(inspections, (file) => arePublished || known.has(file));
  const yankOf = await knownYanks(layout, draft.base);
  const { releases, problems } = collectReleases(readable, [...draft.sections.keys()], yankOf, known);
  stopOnProblems(problems, skipInvalid);
  for (const release of before.toReversed()) draft.unlist(release);
  for (const release of releases) draft.add(release);
  draft.rewriteAll();
  return {
    changes: logChanges(draft, actor, before, releases),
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
    return adoptArchives(draft, layout, inspector, { skipInvalid, arePublished: false, actor: operator("reindex") });
  });
}
