import path from "node:path";
import { type PackageReference, refersTo } from "../../build2/package-reference.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";
import { digestOf } from "../package-archive.js";
import { allArchivePaths, type Release } from "../release.js";
import type { Repository } from "../repository.js";
import { releasesNamed } from "../snapshot.js";

/** Removes the named releases and their archives, but not their owners. One unknown reference cancels it all. */
export function removeReleases(
  repository: Repository,
  references: readonly PackageReference[],
  section?: string,
): Promise<Release[]> {
  return repository.change(async (draft) => {
    const selected = new Set<Release>();
    for (const reference of references) {
      const named = releasesNamed(draft, reference.name).filter(
        (each) => section === undefined || each.section === section,
      );
      const matches = named.filter((release) => refersTo(reference, release));
      const others = named.length > 0 ? `; there is ${named.map(({ version }) => version.text).join(", ")}` : "";
      if (matches.length === 0)
        throw new UserError(`${reference.text} is not published${section ? ` in ${section}` : ""}${others}`);
      for (const release of matches) selected.add(release);
    }
    for (const release of selected) {
      const { key, section } = release;
      draft.recordRemoved({ key, version: release.version.text, sha256sum: release.sha256sum });
      for (const { version, location } of release.replaced) {
        const digest = await unlessMissing(digestOf(path.join(repository.layout.served, section, location)));
        if (digest) draft.recordRemoved({ key, version, sha256sum: digest.sha256sum });
      }
      draft.unlist(release);
      for (const file of allArchivePaths(release)) draft.deleteArchive(file);
    }
    return [...selected];
  });
}
