import { existsSync, statSync } from "node:fs";
import path from "node:path";
import { type PackageReference, refersTo } from "../../build2/package-reference.js";
import { LockTimeout } from "../../fsops/lock.js";
import { directoryProblem } from "../../fsops/usable.js";
import { UserError } from "../../platform/errors/user-error.js";
import { describeMirror, noticesOf } from "../../repository/mirror/describe.js";
import {
  fetchSelection,
  type Selection,
  selectEvery,
  selectPackages,
  selectUpdates,
} from "../../repository/mirror/fetch-ahead.js";
import type { Mirror } from "../../repository/mirror/mirror.js";
import { openMirrors } from "../../repository/mirror/open.js";
import { exportMirrors, importMirrors } from "../../repository/mirror/transfer.js";
import { openRepository } from "../../repository/open.js";
import { labelOf } from "../../repository/release.js";
import { openSite, type Site } from "../../site/site.js";
import { printColumns } from "../columns.js";
import { type ConfigOption, printReport } from "./open.js";

type Mirrors = readonly [Mirror, ...Mirror[]];

async function withMirrors({ config }: ConfigOption, work: (mirrors: Mirrors, site: Site) => Promise<void>) {
  await using site = openSite(config);
  const [first, ...others] = await openMirrors(site, openRepository(site));
  if (!first) throw new UserError(`${config} has no mirror; add a line such as 'mirror NAME=URL FINGERPRINT'`);
  await work([first, ...others], site).catch((error) => {
    throw error instanceof LockTimeout ? new UserError(`the mirror is busy: ${error.message}`) : error;
  });
}

const warn = (warnings: readonly string[]): void => printReport({ changes: [], warnings: [...warnings] });

async function download(selection: Selection): Promise<void> {
  warn(selection.warnings);
  const failures = await fetchSelection(selection, (release) => console.log(`fetched ${labelOf(release)}`));
  warn(failures);
  if (failures.length > 0)
    throw new UserError(`${failures.length} of ${selection.releases.length} archives are missing`);
}

/** Refreshes each mirror, and resolves to the messages of those that failed. */
async function refreshAll(mirrors: Mirrors): Promise<string[]> {
  const failures: string[] = [];
  for (const mirror of mirrors) {
    try {
      const change = await mirror.refresh();
      if (change) await download(await selectUpdates(mirrors, mirror, change));
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      failures.push(`mirror ${mirror.name}: ${error.message}`);
    }
  }
  return failures;
}

async function printStatus(mirrors: Mirrors, { config }: Site): Promise<void> {
  const described = await Promise.all(mirrors.map((each) => describeMirror(each, (config.host ?? "") + config.root)));
  const rows = described.flatMap(({ name, origin, sections, versions, archives, checked }) => {
    const [first = "-", ...others] = sections.map(({ location }) => location);
    const row = [name, origin, String(versions), String(archives), checked?.replace(/\.\d+/, "") ?? "never", first];
    return [row, ...others.map((location) => ["", "", "", "", "", location])];
  });
  printColumns([["NAME", "ORIGIN", "VERSIONS", "ARCHIVES", "CHECKED", "LOCATION"], ...rows]);
  for (const each of described) {
    const failure = each.problem === null ? [] : [`unable to refresh: ${each.problem}`];
    warn([...failure, ...noticesOf(each)].map((text) => `mirror ${each.name}: ${text}`));
  }
}

export const status = (options: ConfigOption): Promise<void> => withMirrors(options, printStatus);

export const refresh = (options: ConfigOption): Promise<void> =>
  withMirrors(options, async (mirrors) => {
    const failures = await refreshAll(mirrors);
    if (failures.length > 0) throw new UserError(failures.join("\n"));
    for (const { name } of mirrors) console.log(`${name} is up to date`);
  });

export const fetchAhead = (references: PackageReference[], options: ConfigOption & { all?: boolean }) =>
  withMirrors(options, async (mirrors) => {
    if (references.length > 0 === Boolean(options.all)) throw new UserError("name some packages, or give --all");
    warn(await refreshAll(mirrors));
    const selection = await (options.all ? selectEvery(mirrors, "listed") : selectPackages(mirrors, references));
    await download(selection);
    console.log(`${selection.releases.length} archives are kept`);
  });

/** Refuses a file that cannot be written before the downloads, which may take long. */
function checkTarget(file: string): void {
  const directory = path.dirname(file);
  const problem = existsSync(directory) ? directoryProblem(directory) : `${directory} does not exist`;
  if (problem) throw new UserError(`cannot write ${file}: ${problem}`);
  if (statSync(file, { throwIfNoEntry: false })?.isFile() === false)
    throw new UserError(`cannot write ${file}: it is not a regular file`);
}

export const exportTo = (file: string, references: PackageReference[], options: ConfigOption) =>
  withMirrors(options, async (mirrors, { config }) => {
    checkTarget(file);
    if (config["mirror-refresh"] > 0) warn(await refreshAll(mirrors));
    const selection = await (references.length > 0
      ? selectPackages(mirrors, references)
      : selectEvery(mirrors, "kept"));
    await download(selection);
    printReport(await exportMirrors(mirrors, selection, file));
  });

export const importFile = (file: string, options: ConfigOption): Promise<void> =>
  withMirrors(options, async (mirrors) => printReport(await importMirrors(mirrors, file)));

export const forget = (references: PackageReference[], options: ConfigOption): Promise<void> =>
  withMirrors(options, async (mirrors) => {
    const plans = await Promise.all(
      mirrors.map(async (mirror) => {
        const [{ offered, held }, kept] = [await mirror.reader.contents(), await mirror.store.kept()];
        const releases = offered.concat(held).filter(({ sha256sum }) => kept.has(sha256sum));
        return { mirror, releases: releases.filter((release) => references.some((each) => refersTo(each, release))) };
      }),
    );
    const found = plans.flatMap(({ releases }) => releases);
    const unknown = references.find((reference) => !found.some((release) => refersTo(reference, release)));
    if (unknown) throw new UserError(`no mirror has an archive of ${unknown.text}`);
    for (const { mirror, releases } of plans) if (releases.length > 0) await mirror.forget(releases);
    for (const label of new Set(found.map(labelOf))) console.log(`deleted the archive of ${label}`);
  });
