import { nameKey } from "../../build2/name.js";
import type { PackageReference } from "../../build2/package-reference.js";
import { textProblem } from "../../manifest/text.js";
import { isoTime } from "../../manifest/time.js";
import { UserError } from "../../platform/errors/user-error.js";
import { removeReleases } from "../../repository/admin/remove.js";
import { unyankReleases, yankReleases } from "../../repository/admin/yank.js";
import { isYanked, labelOf } from "../../repository/release.js";
import { REMOVAL_WARNING } from "../../repository/reuse.js";
import { prepareRepository } from "../../repository/sections.js";
import { allStored, storedNamed } from "../../repository/snapshot.js";
import { operator } from "../../site/audit/entry.js";
import { Tokens } from "../../site/auth/tokens.js";
import { printColumns } from "../columns.js";
import { listQueued } from "./moderate.js";
import { type ConfigOption, printReport, withRepository } from "./open.js";

const LONGEST_REASON = 500;

export const list = (name: string | undefined, options: ConfigOption & { queued?: boolean }): Promise<void> =>
  withRepository(options, async (repository, { config }) => {
    if (options.queued && name !== undefined) throw new UserError("--queued takes no name");
    if (options.queued) return listQueued(config);
    const snapshot = await repository.current();
    const releases = name === undefined ? allStored(snapshot) : storedNamed(snapshot, name);
    if (name !== undefined && releases.length === 0) throw new UserError(`${name} is not published`);
    const rows = releases.map((release) => [
      labelOf(release),
      release.section || "-",
      isoTime(release.published),
      release.publisher ?? "-",
      snapshot.owners.get(release.key) ?? "-",
      isYanked(release) ? release.yank.reason : "",
    ]);
    const yanked = releases.some(isYanked) ? ["YANKED"] : [];
    printColumns([["PACKAGE", "SECTION", "PUBLISHED", "PUBLISHER", "OWNER", ...yanked], ...rows]);
  });

interface Selection extends ConfigOption {
  readonly section?: string;
  readonly all?: boolean;
}

/** A name without a version could be a slip, so it needs `--all`. */
function refuseBareNames(references: readonly PackageReference[], { all }: Selection, verb: string): void {
  const bare = references.find(({ version }) => !version);
  if (bare && !all) throw new UserError(`write ${bare.name}/VERSION, or add --all to ${verb} every version`);
}

export const yank = (references: PackageReference[], options: Selection & { reason: string }): Promise<void> =>
  withRepository(options, async (repository) => {
    refuseBareNames(references, options, "yank");
    const reason = options.reason.trim();
    if (reason === "" || reason.length > LONGEST_REASON || /[\t\n\r\u2028\u2029]/.test(reason) || textProblem(reason))
      throw new UserError(`--reason takes one line of printable text, with up to ${LONGEST_REASON} characters`);
    printReport(await yankReleases(repository, references, { ...options, reason }));
  });

export const unyank = (references: PackageReference[], options: Selection): Promise<void> =>
  withRepository(options, async (repository) => {
    refuseBareNames(references, options, "unyank");
    printReport(await unyankReleases(repository, references, options.section));
  });

export const remove = (references: PackageReference[], options: Selection): Promise<void> =>
  withRepository(options, async (repository) => {
    refuseBareNames(references, options, "remove");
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
      await repository.change((draft) => draft.setOwner(nameKey(name), token, operator()));
    }
    const current = (await repository.current()).owners.get(nameKey(name));
    console.log(current === undefined ? `${name} has no owner` : `${name} belongs to token ${current}`);
  });
