import { posix } from "node:path";
import { quote } from "../build2/error.js";
import { nameKey } from "../build2/name.js";
import { compareVersions, parseVersion } from "../build2/version.js";
import { LockTimeout } from "../fsops/lock.js";
import { hasCode } from "../fsops/system-error.js";
import { valueOf } from "../manifest/manifest.js";
import { Refusal } from "../platform/errors/refusal.js";
import type { Actor } from "../site/audit/entry.js";
import { archivePath, isYanked, labelOf, newRelease, type Release } from "./release.js";
import type { Repository } from "./repository.js";
import { nextRevision } from "./reuse.js";
import { checkAgainst, conflictingNames, type NamedVersion } from "./rules.js";
import { chooseSection, prepareRepository, type SectionMap } from "./sections.js";
import { sectionManifest } from "./settings.js";
import { type RepositoryState, storedNamed, yankedNamed } from "./snapshot.js";
import type { SnapshotDraft } from "./snapshot-draft.js";
import { INDEX_FILES } from "./store/layout.js";
import type { Submission } from "./submission.js";

const LONGEST_FILE_NAME = 255;
const LONGEST_ADDRESS = 254;

const badProject = (project: string): Refusal =>
  new Refusal(400, `project name ${quote(project)} cannot name a directory of the repository`);

/** Throws a `Refusal` if the package may not be published. Otherwise returns the lower revisions of its version. */
function checkAdmission(state: RepositoryState, candidate: NamedVersion, publisher: string | undefined): Release[] {
  const key = nameKey(candidate.name);
  const owner = state.owners.get(key);
  if (publisher !== undefined && owner !== undefined && owner !== publisher) {
    throw new Refusal(401, `package owner authentication failed\n  info: ${candidate.name} belongs to token ${owner}`);
  }
  const yanked = yankedNamed(state, key).find(({ version }) => compareVersions(version, candidate.version) === 0);
  if (yanked) {
    const advice = `publish a correction as the new revision ${nextRevision(yanked.version)}, or as a new version`;
    throw new Refusal(422, `${labelOf(yanked)} was yanked: ${yanked.yank.reason}\n  info: ${advice}`);
  }
  const conflicting = conflictingNames(candidate).flatMap((name) => storedNamed(state, name));
  // A yanked revision is not replaced, so that its reason stays on view.
  const revisions = checkAgainst(candidate, conflicting).filter((revision) => !isYanked(revision));
  // Other packages' replaced revisions are not in the index, but their archives still take up file names.
  const unlisted = conflicting
    .filter((conflict) => conflict.key !== key)
    .flatMap(({ name, replaced }) => replaced.map(({ version }) => ({ name, version: parseVersion(version) })));
  checkAgainst(candidate, unlisted);
  return revisions;
}

/** Returns the release that a submission would become, and the revision in its section that it would replace. */
function plan(
  state: RepositoryState,
  submission: Submission,
  sections: SectionMap,
): { release: Release; old?: Release } {
  const { request, manifest, values, project, archive, sha256sum, size } = submission;
  const { name, version } = manifest;
  if (INDEX_FILES.includes(project.toLowerCase()) || project.length > LONGEST_FILE_NAME) throw badProject(project);
  const section = chooseSection(sections, state, valueOf(request, "section") || undefined);
  const publisher = valueOf(request, "token-name");
  const old = checkAdmission(state, manifest, publisher).find((revision) => revision.section === section);
  const replaced = old ? [...old.replaced, { version: old.version.text, location: old.location }] : [];
  const location = posix.join(project, archive);
  const metadata = { section, name, version, location, sha256sum, size, published: Date.now(), publisher, replaced };
  return { release: newRelease(metadata, values), old };
}

/** Says who published a submission: whoever sent it, or the moderator who approved it. */
function actorOf({ request, approver }: Submission): Actor {
  const [token, address] = [valueOf(request, "token-name"), valueOf(request, "client-ip")];
  // A client can send any value, but its request always has an address, which a forge's never has.
  const tag = address === undefined ? valueOf(request, "tag") : undefined;
  const details = {
    via: tag ? "forge" : "submission",
    tag,
    repository: tag && valueOf(request, "control"),
    address,
    author: valueOf(request, "author-email")?.slice(0, LONGEST_ADDRESS),
  };
  if (approver) return { by: approver.by, details: { token, ...details, ...approver.details } };
  return { by: token === undefined ? "anonymous" : `token:${token}`, details };
}

async function add(repository: Repository, draft: SnapshotDraft, submission: Submission, sections: SectionMap) {
  const { release, old } = plan(draft, submission, sections);
  const { section, key, publisher } = release;
  const repositories =
    draft.sections.get(section) ?? (await sectionManifest(repository.layout, section, draft.certificate));
  await draft.stage(submission.file, archivePath(release), "link").catch((error) => {
    throw hasCode(error, "EEXIST", "ENOTDIR") ? badProject(submission.project) : error;
  });
  draft.setSection(section, repositories);
  if (old) draft.unlist(old);
  draft.add(release);
  const actor = actorOf(submission);
  draft.log(actor, "publish", release, { replaces: old?.version.text });
  if (publisher !== undefined && !draft.owners.has(key)) draft.setOwner(key, publisher, actor);
  return release;
}

/**
 * Adds a submission to the repository, or throws a `Refusal`. When this resolves, the package can be fetched and
 * survives power loss. A simulated submission goes through every check and changes nothing.
 */
export async function publish(
  repository: Repository,
  submission: Submission,
  sections: SectionMap,
  signal?: AbortSignal,
): Promise<Release> {
  const now = await repository.current();
  if (submission.isSimulated) return plan(now, submission, sections).release;
  try {
    if (now.generation === "") await prepareRepository(repository, sections, signal);
    return await repository.change((draft) => add(repository, draft, submission, sections), signal);
  } catch (error) {
    throw error instanceof LockTimeout ? new Refusal(503, "submission service is busy") : error;
  }
}
