import { copyFile, mkdir, rm, writeFile } from "node:fs/promises";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { quote } from "../../build2/error.js";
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
import { isInside } from "./settings.js";

const ATTEMPTS = 11;
const BACKOFF_MILLISECONDS = 100;

export interface GitSubmission extends GitContext {
  readonly submission: Submission;
  readonly author: Identity | undefined;
  readonly committer: Identity;
  /** Our own clone. */
  readonly target: Checkout;
  readonly reference: Checkout | undefined;
  /** Throws unless the submitter controls the control repository. May be called again. */
  authorize(): Promise<void>;
}

/** Paths are relative to the target's root. */
interface PlannedCommit {
  readonly archive: string;
  readonly removed: readonly string[];
  readonly written: ReadonlyMap<string, string>;
}

/** Runs every check against the target as it is checked out. Changes nothing in it. */
export async function planCommit(gitSubmission: GitSubmission): Promise<PlannedCommit> {
  const { submission, author, target, reference, signal } = gitSubmission;
  const { request, project, manifest } = submission;
  const candidate = { project, name: manifest.name, version: manifest.version };
  // Moderators add to the reference before they remove from the target, so reading in this order misses nothing.
  const own = await inspectCheckout(target, candidate, signal);
  const shared = reference && (await inspectSharedCheckout(reference, candidate, signal));

  const claim = { ...candidate, author, control: valueOf(request, "control") };
  const written = authenticate(claim, own.owners, shared?.owners);
  if (own.owners || shared?.owners) await gitSubmission.authorize();

  const sectionName = valueOf(request, "section") ?? "";
  const section = own.sections.get(sectionName) ?? own.sections.get("*");
  if (section === undefined) throw new Refusal(400, `unrecognized section ${quote(sectionName)}`);
  const removed = own.superseded.filter((file) => isInside(section, file));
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

/** A push can take effect and still fail, as when the connection breaks before the answer. */
async function wasPushed({ submission, target }: GitSubmission, { archive }: PlannedCommit): Promise<boolean> {
  return (await unlessMissing(digestOf(path.join(target.directory, archive))))?.sha256sum === submission.sha256sum;
}

/** Commits and pushes. Whenever someone else has pushed first, every check runs again on top of their commit. */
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
