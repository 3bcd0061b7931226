import { nameKey } from "../../build2/name.js";
import type { PackageReference } from "../../build2/package-reference.js";
import { isoTime } from "../../manifest/time.js";
import { UserError } from "../../platform/errors/user-error.js";
import { removeReleases } from "../../repository/admin/remove.js";
import { labelOf } from "../../repository/release.js";
import { REMOVAL_WARNING } from "../../repository/reuse.js";
import { prepareRepository } from "../../repository/sections.js";
import { releasesNamed } from "../../repository/snapshot.js";
import { Tokens } from "../../site/auth/tokens.js";
import { printColumns } from "../columns.js";
import { listQueued } from "./moderate.js";
import { type ConfigOption, withRepository } from "./open.js";

export const list = (name: string | undefined, options: ConfigOption & { queued?: boolean }): Promise<void> =>
  withRepository(options, async (repository, { config }) => {
    if (options.queued && name !== undefined) throw new UserError("--queued takes no name");
    if (options.queued) return listQueued(config);
    const snapshot = await repository.current();
    const releases = name === undefined ? snapshot.releases : releasesNamed(snapshot, name);
    if (name !== undefined && releases.length === 0) throw new UserError(`${name} is not published`);
    const rows = releases.map((release) => [
      labelOf(release),
      release.section || "-",
      isoTime(release.published),
      release.publisher ?? "-",
      snapshot.owners.get(release.key) ?? "-",
    ]);
    printColumns([["PACKAGE", "SECTION", "PUBLISHED", "PUBLISHER", "OWNER"], ...rows]);
  });

export const remove = (
  references: PackageReference[],
  options: ConfigOption & { section?: string; all?: boolean },
): Promise<void> =>
  withRepository(options, async (repository) => {
    const bare = references.find(({ version }) => !version);
    if (bare && !options.all) throw new UserError(`write ${bare.name}/VERSION, or add --all to remove every version`);
    for (const release of await removeReleases(repository, references, options.section)) {
      console.log(`removed ${labelOf(release)}${release.section && ` from ${release.section}`}`);
    }
    console.error(`warning: ${REMOVAL_WARNING}`);
  });

export const owner = (
  name: string,
  token: string | undefined,
  options: ConfigOption & { clear?: boolean },
): Promise<void> =>
  withRepository(options, async (repository, site) => {
    if (options.clear && token !== undefined) throw new UserError("give a token's name or --clear, not both");
    if (options.clear || token !== undefined) {
      if (token !== undefined) {
        const isKnown = (await new Tokens(await site.database()).list()).some((each) => each.name === token);
        if (!isKnown) console.error(`warning: no token is named ${token} yet; see 'brep token create'`);
      }
      if ((await repository.current()).generation === "")
        await prepareRepository(repository, site.config["repository-section"]);
      await repository.change((draft) => draft.setOwner(nameKey(name), token));
    }
    const current = (await repository.current()).owners.get(nameKey(name));
    console.log(current === undefined ? `${name} has no owner` : `${name} belongs to token ${current}`);
  });
