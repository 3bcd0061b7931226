import { copyFile, mkdir, rm, writeFile } from "node:fs/promises";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { quote } from "../../build2/error.js";
import { isWithin } from "../../fsops/is-within.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { valueOf } from "../../manifest/manifest.js";
import { serializeManifest } from "../../manifest/serialize.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { digestOf } from "../../repository/package-archive.js";
import { labelOf } from "../../repository/release.js";
import type { Submission } from "../../repository/submission.js";
import { type Checkout, type GitContext, type Identity, unavailable } from "./checkout.js";
import { withoutLogin } from "./control-url.js";
import { inspectCheckout, inspectSharedCheckout } from "./inspect.js";
import { authenticate } from "./ownership.js";

const ATTEMPTS = 11;
const BACKOFF_MILLISECONDS = 100;

export interface GitSubmission extends GitContext {
  readonly submission: Submission;
  readonly author: Identity | undefined;
  readonly committer: Identity;
  /** The clone of the target repository that was made for this submission. */
  readonly target: Checkout;
  readonly reference: Checkout | undefined;
  /** Throws unless the submitter can push to the control repository. Repeated calls reuse the first result. */
  authorize(): Promise<void>;
}

/** The files that a submission adds, removes and writes. Paths are relative to the target repository's root. */
interface PlannedCommit {
  readonly archive: string;
  readonly removed: readonly string[];
  readonly written: ReadonlyMap<string, string>;
}

/** Checks a submission against the target and reference repositories, and plans its commit without making it. */
export async function planCommit(gitSubmission: GitSubmission): Promise<PlannedCommit> {
  const { submission, author, target, reference, signal } = gitSubmission;
  const { request, project, manifest } = submission;
  const candidate = { project, name: manifest.name, version: manifest.version };
  // Moderators add a package to the reference before removing it from the target, so the target is read first.
  const own = await inspectCheckout(target, candidate, signal);
  const shared = reference && (await inspectSharedCheckout(reference, candidate, signal));

  const claim = { ...candidate, author, control: valueOf(request, "control") };
  const written = authenticate(claim, own.owners, shared?.owners);
  if (own.owners || shared?.owners) await gitSubmission.authorize();

  const sectionName = valueOf(request, "section") ?? "";
  const section = own.sections.get(sectionName) ?? own.sections.get("*");
  if (section === undefined) throw new Refusal(400, `unrecognized section ${quote(sectionName)}`);
  const removed = own.superseded.filter((file) => isWithin(file, section));
  return { archive: path.join(section, project, submission.archive), removed, written };
}

async function commitChange(
  { submission, author, committer, target }: GitSubmission,
  change: PlannedCommit,
): Promise<void> {
  const { archive, removed, written } = change;
  const inTarget = (file: string): string => path.join(target.directory, file);
  const added = [archive, ...written.keys()];
  for (const file of removed) await rm(inTarget(file));
  for (const file of added) await mkdir(path.dirname(inTarget(file)), { recursive: true });
  for (const [file, content] of written) await writeFile(inTarget(file), content, { flag: "wx" });
  await copyFile(submission.file, inTarget(archive));

  const request = submission.request.map(
    ([name, value]) => [name, name === "control" ? withoutLogin(value) : value] as const,
  );
  const message = `Add ${labelOf(submission.manifest)} to ${path.dirname(archive)}\n\n${serializeManifest(request)}`;
  await target.commit([...removed, ...added], message, author ?? committer, committer);
}

/** Whether the remote has the archive. A push can take effect yet report failure, as when the connection breaks. */
async function wasPushed({ submission, target }: GitSubmission, { archive }: PlannedCommit): Promise<boolean> {
  return (await unlessMissing(digestOf(path.join(target.directory, archive))))?.sha256sum === submission.sha256sum;
}

/** Commits and pushes a submission. If someone else has pushed first, every check runs again on their commit. */
export async function commitAndPush(gitSubmission: GitSubmission, planned: PlannedCommit): Promise<void> {
  const { target, log, signal } = gitSubmission;
  let isStale = await target.catchUp();
  for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
    const change = isStale ? await planCommit(gitSubmission) : planned;
    await commitChange(gitSubmission, change);
    const failure = await target.push();
    if (failure === undefined) return;
    log.warning(`attempt ${attempt} of ${ATTEMPTS}: ${failure}`);
    await sleep(Math.random() * attempt * BACKOFF_MILLISECONDS, undefined, { signal });
    isStale = await target.catchUp();
    if (await wasPushed(gitSubmission, change)) return;
  }
  throw unavailable();
}
