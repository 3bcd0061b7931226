import path from "node:path";
import type { PackageReference } from "../../build2/package-reference.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { operator } from "../../site/audit/entry.js";
import { digestOf } from "../package-archive.js";
import { allArchivePaths, type Release } from "../release.js";
import type { Repository } from "../repository.js";
import { selectReleases } from "./select.js";

/** Removes the named releases and their archives, but not their owners. One unknown reference cancels it all. */
export function removeReleases(
  repository: Repository,
  references: readonly PackageReference[],
  section?: string,
): Promise<Release[]> {
  return repository.change(async (draft) => {
    const selected = selectReleases(draft, references, section);
    for (const release of selected) {
      const { key, section } = release;
      draft.recordRemoved({ key, version: release.version.text, sha256sum: release.sha256sum });
      for (const { version, location } of release.replaced) {
        const digest = await unlessMissing(digestOf(path.join(repository.layout.served, section, location)));
        if (digest) draft.recordRemoved({ key, version, sha256sum: digest.sha256sum });
      }
      draft.unlist(release);
      draft.log(operator(), "remove", release);
      for (const file of allArchivePaths(release)) draft.deleteArchive(file);
    }
    return selected;
  });
}
