import { existsSync } from "node:fs";
import { rm } from "node:fs/promises";
import path from "node:path";
import pLimit, { type LimitFunction } from "p-limit";
import { quote } from "../../build2/error.js";
import { valueOf } from "../../manifest/manifest.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { findProgram } from "../../platform/process/find-program.js";
import { labelOf } from "../../repository/release.js";
import { readSubmission, type Submission } from "../../repository/submission.js";
import { gitProblem } from "../../sources/git/version.js";
import { checkWithUsage } from "../arguments.js";
import type { BuiltinHandler, BuiltinParts } from "../builtin.js";
import { readArguments, USAGE } from "./arguments.js";
import { authorize } from "./authorize.js";
import { Checkout, type Identity } from "./checkout.js";
import { commitAndPush, type GitSubmission, planCommit } from "./push.js";
import { SETTINGS_FILE } from "./settings.js";

export async function check(args: readonly string[]): Promise<string[]> {
  return checkWithUsage(USAGE, () => setupProblems(readArguments(args).reference));
}

async function setupProblems(reference: string | undefined): Promise<string[]> {
  const isClone = (directory: string): boolean => existsSync(path.join(directory, ".git"));
  const problems = [
    await gitProblem(),
    !findProgram("bash") && `bash, which reads ${SETTINGS_FILE}, is not on PATH`,
    reference !== undefined && !isClone(reference) && `'${reference}' does not exist or is not a git working tree`,
  ];
  return problems.filter((problem) => typeof problem === "string");
}

function authorOf({ request }: Submission): Identity | undefined {
  const [name, email] = [valueOf(request, "author-name"), valueOf(request, "author-email")];
  if (!name && !email) return undefined;
  if (!name) throw new Refusal(400, "author-name manifest value expected");
  if (!email) throw new Refusal(400, "author-email manifest value expected");
  // git strips these characters from an author's name, and fails if nothing is left.
  if (/^[\s.,:;<>"\\']*$/.test(name)) throw new Refusal(400, `invalid author-name manifest value ${quote(name)}`);
  return { name, email };
}

/** Project and package names become directories, so they must not collide with the repository's manifest files. */
function refuseReservedNames({ project, manifest }: Submission): void {
  const name = [project, manifest.name].find((each) =>
    /^(packages|repositories|signature|project-owner)\.manifest$/i.test(each),
  );
  if (name !== undefined) throw new Refusal(400, `the name ${quote(name)} is reserved`);
}

/** Runs `work` in its turn. `signal` ends the wait at once, but work that has begun is always waited for. */
function inTurn(queue: LimitFunction, signal: AbortSignal, work: () => Promise<void>): Promise<void> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const giveUp = (): void => reject(signal.reason);
    signal.addEventListener("abort", giveUp);
    queue(() => {
      signal.removeEventListener("abort", giveUp);
      signal.throwIfAborted();
      return work();
    }).then(resolve, reject);
  });
}

/** Verifies a submission, checks who sends it, and commits it to a git repository. */
export function create(args: readonly string[], { site }: BuiltinParts): BuiltinHandler {
  // Pushes run one at a time, because simultaneous ones would mostly be rejected and have to start over.
  const pushQueue = pLimit(1);
  return async (directory, run) => {
    const { target, reference, committer, resultPrefix, allowList } = readArguments(args);
    const { log, signal } = run;
    const submission = await readSubmission(directory, site.config, signal);
    const author = authorOf(submission);
    refuseReservedNames(submission);
    const message = `package submission is queued: ${resultPrefix}${labelOf(submission.manifest)}`;
    // A simulation need not name a real control repository, so it skips the ownership checks and the commit.
    if (submission.isSimulated) return { status: 200, message, remove: true };

    const clones = path.join(directory, "clones");
    const removeClones = (): Promise<void> => rm(clones, { recursive: true, force: true, maxRetries: 3 });
    const proof = { control: valueOf(submission.request, "control") ?? "", sha256sum: submission.sha256sum, allowList };
    let authorization: Promise<void> | undefined;
    const gitSubmission: GitSubmission = {
      submission,
      author,
      committer,
      log,
      signal,
      target: new Checkout(path.join(clones, "target"), run),
      reference: reference === undefined ? undefined : new Checkout(reference, run),
      authorize: () =>
        (authorization ??= authorize({ ...proof, directory: path.join(clones, "control"), log, signal })),
    };

    await removeClones();
    try {
      await gitSubmission.target.clone(target);
      // The checks run before joining the push queue, so that a slow control repository delays no other submission.
      const change = await planCommit(gitSubmission);
      await inTurn(pushQueue, signal, () => commitAndPush(gitSubmission, change));
    } finally {
      await removeClones();
    }
    return { status: 200, message, remove: true };
  };
}
