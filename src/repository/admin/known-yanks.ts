import { labelOf, type Release, type Yank } from "../release.js";
import type { RepositoryState } from "../snapshot.js";
import { readAuditFiles } from "../store/audit-files.js";
import type { Layout } from "../store/layout.js";

/** Tells whether a release that was made anew from its archive is yanked, which the archive itself does not say. */
export type YankLookup = (release: Release) => Yank | undefined;

const keyOf = (section: string, label: string): string => `${section} ${label}`;

/** Returns a repository's yanks: those in its records or, if the records are lost, those that its audit log tells of. */
export async function knownYanks(layout: Layout, state: RepositoryState): Promise<YankLookup> {
  const yanks = new Map(state.yanked.map((release) => [keyOf(release.section, labelOf(release)), release.yank]));
  if (state.sections.size === 0) {
    for await (const { time, action, subject, details } of readAuditFiles(layout, () => undefined)) {
      const key = keyOf(details.section ?? "", subject);
      if (action === "yank")
        yanks.set(key, { reason: details.reason ?? "", time: yanks.get(key)?.time ?? Date.parse(time) });
      else yanks.delete(key);
    }
  }
  return (release) => yanks.get(keyOf(release.section, labelOf(release)));
}
