import type { RepositoryLocation } from "../../build2/location.js";
import { sectionIn } from "../../build2/pkg-location.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import type { Mirror } from "../../repository/mirror/mirror.js";
import { manifestOf } from "../../repository/release.js";
import type { LoadedRepository } from "./request.js";

/** Lists a repository's packages from the site's mirror of it. Resolves to `undefined` if there is none. */
export async function readMirrored(
  mirrors: readonly Mirror[],
  location: RepositoryLocation,
): Promise<LoadedRepository | undefined> {
  for (const { setting, reader } of mirrors) {
    const name = sectionIn(setting.root, location);
    const section =
      name === undefined ? undefined : (await reader.contents()).sections.find((each) => each.name === name);
    if (!section) continue;
    const packages: LoadedRepository["packages"][number][] = [];
    const { releases } = await (await reader.view()).snapshot();
    await forEachYielding(releases, (each) => each.section === name && packages.push({ manifest: manifestOf(each) }));
    return { packages, fingerprint: section.fingerprint };
  }
  return undefined;
}
