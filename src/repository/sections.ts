import { existsSync } from "node:fs";
import { readdir, readFile } from "node:fs/promises";
import path from "node:path";
import { quote } from "../build2/error.js";
import { unlessMissing } from "../fsops/system-error.js";
import { Refusal } from "../platform/errors/refusal.js";
import { UserError } from "../platform/errors/user-error.js";
import { signatureManifest } from "./index-format.js";
import { digestOf } from "./package-archive.js";
import type { Repository } from "./repository.js";
import { readSettings, sectionManifest, settingsFile } from "./settings.js";
import type { RepositoryState, Snapshot } from "./snapshot.js";
import type { SnapshotDraft } from "./snapshot-draft.js";
import { type Layout, PACKAGES, REPOSITORIES, SIGNATURE } from "./store/layout.js";
import { indexLinks, linkState } from "./store/links.js";

/** The `repository-section` option, which maps the section name that a submitter sends to the section that is used. */
export type SectionMap = ReadonlyMap<string, string>;

/** Returns the configured section map or, if there is none, one that maps each existing section to itself. */
export function sectionMapOf(configured: SectionMap, { sections }: RepositoryState): SectionMap {
  const names = sections.size > 0 ? [...sections.keys()] : [""];
  return configured.size > 0 ? configured : new Map(names.map((name) => [name || "*", name]));
}

/** Returns the section for a package that was submitted to the section `asked`, or throws a 400 `Refusal`. */
export function chooseSection(configured: SectionMap, state: RepositoryState, asked: string | undefined): string {
  const map = sectionMapOf(configured, state);
  const section = map.get(asked ?? "*") ?? map.get("*");
  if (section !== undefined) return section;
  if (asked === undefined) throw new Refusal(400, "section manifest value expected");
  throw new Refusal(400, `unrecognized section ${quote(asked)}`);
}

/** A section that the configuration does not name stays while it has packages or settings that need it. */
async function isNeeded(layout: Layout, state: RepositoryState, section: string): Promise<boolean> {
  if ([state.releases, state.yanked].some((list) => list.some((release) => release.section === section))) return true;
  if (section !== "") return existsSync(settingsFile(layout, section));
  return (await readSettings(layout, ""))?.manifest.links.some(({ role }) => role === "complement") ?? false;
}

/** The sections that the repository should have, each with its `repositories.manifest`. */
async function wantedSections(
  layout: Layout,
  state: RepositoryState,
  configured: SectionMap,
): Promise<Map<string, string>> {
  const names = new Set(configured.values());
  for (const name of state.sections.keys()) if (await isNeeded(layout, state, name)) names.add(name);
  if (names.size === 0) names.add("");
  const wanted = new Map<string, string>();
  for (const name of names) wanted.set(name, await sectionManifest(layout, name, state.certificate));
  return wanted;
}

/** Updates a draft's sections to match the configuration, the settings files and the draft's certificate. */
export async function applySettings(layout: Layout, draft: SnapshotDraft, configured: SectionMap): Promise<void> {
  const wanted = await wantedSections(layout, draft, configured);
  for (const name of new Set([...draft.sections.keys(), ...wanted.keys()])) draft.setSection(name, wanted.get(name));
}

/** Throws if `1/` has files before the first index is written, because an empty index would hide those packages. */
export async function refuseForeignFiles(layout: Layout): Promise<void> {
  const entries = await unlessMissing(readdir(layout.served, { recursive: true, withFileTypes: true }));
  if (entries?.some((entry) => entry.isFile() && !entry.name.startsWith("."))) {
    throw new UserError(`${layout.served} has files but no index of ours; run 'brep repo import ${layout.served}'`);
  }
}

/** Whether a section's `signature.manifest` is there and names the checksum of its `packages.manifest`. */
async function hasCurrentSignature(layout: Layout, section: string): Promise<boolean> {
  const directory = path.join(layout.served, section);
  const signature = await unlessMissing(readFile(path.join(directory, SIGNATURE), "utf8"));
  const index = await unlessMissing(digestOf(path.join(directory, PACKAGES)));
  return index !== undefined && signature?.startsWith(signatureManifest(index.sha256sum, undefined)) === true;
}

async function isUpToDate({ layout, keys }: Repository, snapshot: Snapshot, configured: SectionMap): Promise<boolean> {
  const wanted = await wantedSections(layout, snapshot, configured);
  if (wanted.size !== snapshot.sections.size) return false;
  if ([...wanted].some(([name, text]) => snapshot.sections.get(name) !== text)) return false;
  const states = await Promise.all(indexLinks(layout, snapshot).map(linkState));
  if (states.some((state) => state !== "right")) return false;
  // A signature cannot be repaired without its key, and a missing key must not keep the server from starting.
  if (snapshot.certificate !== undefined && !existsSync(keys.fileOf(snapshot.certificate))) return true;
  for (const [section, text] of wanted) {
    const served = await unlessMissing(readFile(path.join(layout.served, section, REPOSITORIES), "utf8"));
    if (served !== text || !(await hasCurrentSignature(layout, section))) return false;
  }
  return true;
}

/** Creates the repository, applies changed settings or repairs index files. It locks only if there is work to do. */
export async function prepareRepository(
  repository: Repository,
  configured: SectionMap,
  signal?: AbortSignal,
): Promise<void> {
  const { layout } = repository;
  if (await isUpToDate(repository, await repository.current(), configured)) return;
  await repository.change(async (draft) => {
    if (draft.base.generation === "") await refuseForeignFiles(layout);
    await applySettings(layout, draft, configured);
    draft.rewriteAll();
  }, signal);
}
