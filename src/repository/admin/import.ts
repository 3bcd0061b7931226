import { existsSync } from "node:fs";
import { lstat, readdir, readFile, realpath } from "node:fs/promises";
import path from "node:path";
import { compareVersions, parseVersion } from "../../build2/version.js";
import { sectionNameProblem } from "../../config/options/repository.js";
import { makeDirectory, replaceFile } from "../../fsops/durable.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";
import { operator } from "../../site/audit/entry.js";
import { allArchivePaths, archivePath, isYanked, labelOf, type Release, releasesByArchivePath } from "../release.js";
import type { Repository } from "../repository.js";
import { reuseWarning } from "../reuse.js";
import { applySettings, prepareRepository, type SectionMap } from "../sections.js";
import { readSettingsFile, type Settings, sectionManifest, settingsFile, withCertificate } from "../settings.js";
import { allStored, storedNamed } from "../snapshot.js";
import type { SnapshotDraft } from "../snapshot-draft.js";
import { Layout, REPOSITORIES, SIGNATURE } from "../store/layout.js";
import { salvageSnapshot } from "../store/read.js";
import { collectReleases, isSameVersion, replacing, stopOnProblems } from "./collect-releases.js";
import { installKey } from "./key.js";
import { knownYanks, type YankLookup } from "./known-yanks.js";
import { adoptArchives, describeAdded, logAdded, type Report } from "./reindex.js";
import { ArchiveInspector, isIndexFile, listFiles, refuseObsolete } from "./scan.js";

export interface ImportOptions {
  /** The file with the private key of the imported repository's certificate, which this repository then adopts. */
  readonly key?: string | undefined;
  /** Whether to import a signed repository without adopting its certificate. */
  readonly unsigned?: boolean | undefined;
  readonly skipInvalid?: boolean | undefined;
}

const sectionHolding = (file: string): string => file.slice(0, -REPOSITORIES.length).replace(/\/$/, "");

/** Reads the settings of every section, which is any directory that has a `repositories.manifest`. */
async function readSections(root: string, files: readonly string[]): Promise<Map<string, Settings>> {
  const sections = new Map<string, Settings>();
  for (const file of files.filter((each) => path.basename(each) === REPOSITORIES)) {
    const section = sectionHolding(file);
    const problem = section && sectionNameProblem(section);
    if (problem) throw new UserError(`${path.join(root, file)}: ${problem}`);
    const settings = await readSettingsFile(path.join(root, file));
    if (settings) sections.set(section, settings);
  }
  return sections;
}

/** Returns the certificate that the repository will have after the import, and stores its key if one was given. */
async function chooseCertificate(
  repository: Repository,
  ours: string | undefined,
  source: Iterable<Settings>,
  options: ImportOptions,
) {
  const signed = [...source].find(({ manifest }) => manifest.certificate !== undefined);
  const theirs = signed?.manifest.certificate;
  if (options.key !== undefined) {
    if (theirs === undefined) throw new UserError("--key is given, but that repository is not signed");
    await installKey(repository.keys, theirs, await readFile(options.key), options.key);
    return theirs;
  }
  if (theirs === undefined || ours !== undefined || options.unsigned) return ours;
  if (existsSync(repository.keys.fileOf(theirs))) return theirs;
  throw new UserError(`${signed?.file} has a certificate; give its private key with --key, or drop it with --unsigned`);
}

/** Adopts the imported sections and certificate. Existing settings files are kept, with a warning if they differ. */
async function adoptSections(
  repository: Repository,
  draft: SnapshotDraft,
  source: Map<string, Settings>,
  options: ImportOptions,
) {
  const warnings: string[] = [];
  const certificate = await chooseCertificate(repository, draft.certificate, source.values(), options);
  draft.setCertificate(certificate, operator("import"));
  for (const [section, settings] of source) {
    const file = settingsFile(repository.layout, section);
    const text = withCertificate(settings, draft.certificate && settings.manifest.certificate);
    const existing = await unlessMissing(readFile(file, "utf8"));
    if (existing === undefined) {
      await makeDirectory(path.dirname(file));
      await replaceFile(file, text);
    } else if (existing !== text) warnings.push(`${file} stays as it is; ${settings.file} was not taken over`);
    draft.setSection(section, withCertificate(settings, draft.certificate));
  }
  return warnings;
}

/** Recovers the sections after `index/` was lost, from the dangling links under `1/`. The certificate stays lost. */
async function recoverSections(layout: Layout, draft: SnapshotDraft): Promise<string[]> {
  const files = await readdir(layout.served, { recursive: true });
  const sections = files.filter((file) => path.basename(file) === REPOSITORIES).map(sectionHolding);
  for (const section of sections.length > 0 ? sections : [""]) {
    draft.setSection(section, await sectionManifest(layout, section, undefined));
  }
  const mayHaveBeenSigned = files.some((file) => path.basename(file) === SIGNATURE);
  return mayHaveBeenSigned
    ? ["the certificate is lost, if there was one, so the repository is unsigned; see 'brep repo key'"]
    : [];
}

/** Returns the yanks of the repository whose `1/` is `root`. Only one that brep has written can have any. */
async function yanksOfSource(root: string): Promise<YankLookup> {
  const layout = new Layout(path.dirname(root));
  const isOurs = layout.served === root && [layout.current, layout.audit].some((file) => existsSync(file));
  return isOurs ? knownYanks(layout, await salvageSnapshot(layout)) : () => undefined;
}

const revisionsOf = (draft: SnapshotDraft, release: Release): Release[] =>
  storedNamed(draft, release.name).filter((other) => isSameVersion(other, release));

/** Decides whether an imported release is present already, conflicts with another, or can be added. */
function planImport(draft: SnapshotDraft, release: Release, taken: ReadonlyMap<string, Release>) {
  const old = revisionsOf(draft, release).at(-1);
  const order = old ? compareVersions(old.version, release.version) : -1;
  if (order > 0 || (order === 0 && old?.sha256sum === release.sha256sum)) return { isPresent: true };
  if (order === 0) return { problem: `another archive of ${labelOf(release)} is published` };
  const conflict = allArchivePaths(release)
    .map((file) => taken.get(file))
    .find((other) => other && !isSameVersion(other, release));
  return conflict ? { problem: `it conflicts with ${labelOf(conflict)}` } : {};
}

/** Returns a release without the replaced revisions that belong to one of `yanked`, which keeps them. */
function apartFrom(yanked: readonly Release[], release: Release): Release {
  const isKept = (version: string): boolean =>
    yanked.some((each) => compareVersions(parseVersion(version), each.version) <= 0);
  return { ...release, replaced: release.replaced.filter(({ version }) => !isKept(version)) };
}

async function copyIn(
  draft: SnapshotDraft,
  root: string,
  releases: readonly Release[],
  skipInvalid: boolean,
): Promise<Report> {
  const taken = releasesByArchivePath(allStored(draft));
  const plans = releases.map((release) => ({ release, ...planImport(draft, release, taken) }));
  const warnings = plans.flatMap(({ release, problem }) => (problem ? `${archivePath(release)}: ${problem}` : []));
  stopOnProblems(warnings, skipInvalid);
  const changes: string[] = [];
  const actor = operator("import");
  for (const { release: found, problem, isPresent } of plans) {
    if (problem || isPresent) continue;
    const revisions = revisionsOf(draft, found);
    const old = revisions.find((each) => !isYanked(each));
    const release = apartFrom(revisions.filter(isYanked), found);
    for (const file of allArchivePaths(release))
      if (!taken.has(file)) await draft.stage(path.join(root, file), file, "copy");
    if (old) draft.unlist(old);
    draft.add(old ? replacing(release, old) : release);
    logAdded(draft, actor, release, { replaces: old?.version.text, source: root });
    changes.push(describeAdded(release));
    const warning = reuseWarning(draft, release);
    if (warning) warnings.push(warning);
  }
  return { changes, warnings };
}

/**
 * Imports the repository in `directory` or its `1/` as one atomic change. Archives are copied and the source is left
 * untouched, unless the source is this repository's own `1/`. Repeating an import changes nothing.
 */
export async function importRepository(
  repository: Repository,
  directory: string,
  configured: SectionMap,
  options: ImportOptions,
): Promise<Report> {
  const { layout } = repository;
  const { skipInvalid = false } = options;
  const versioned = path.join(directory, "1");
  const root = await unlessMissing(realpath((await unlessMissing(lstat(versioned))) ? versioned : directory));
  if (root === undefined) throw new UserError(`${directory} does not exist`);
  const isInPlace = root === (await unlessMissing(realpath(layout.served)));
  const files = await listFiles(root);
  const sections = await readSections(root, files);
  if (sections.size === 0 && !isInPlace)
    throw new UserError(`${directory} is no repository: it has no ${REPOSITORIES}`);

  const inspector = new ArchiveInspector(root);
  const inspections = await inspector.inspectAll(files.filter((file) => !isIndexFile(file)));
  const readable = refuseObsolete(inspections, (file) => existsSync(path.join(layout.served, file)));
  const found = collectReleases(readable, [...sections.keys()], await yanksOfSource(root));
  if (!isInPlace) {
    stopOnProblems(found.problems, skipInvalid);
    await prepareRepository(repository, configured);
  }

  const adopt = async (draft: SnapshotDraft): Promise<Report> => {
    const copied = isInPlace ? undefined : await copyIn(draft, root, found.releases, skipInvalid);
    const warnings = await adoptSections(repository, draft, sections, options);
    if (draft.sections.size === 0) warnings.push(...(await recoverSections(layout, draft)));
    const report =
      copied ??
      (await adoptArchives(draft, layout, inspector, { skipInvalid, arePublished: true, actor: operator("import") }));
    await applySettings(layout, draft, configured);
    draft.rewriteAll();
    return { changes: report.changes, warnings: [...(copied ? found.problems : []), ...report.warnings, ...warnings] };
  };
  return isInPlace ? repository.repair(adopt) : repository.change(adopt);
}
