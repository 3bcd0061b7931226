import { Refusal } from "../../platform/errors/refusal.js";
import type { AllowList } from "../../platform/net/allow-list.js";
import { FetchError, LocationRefused } from "../../platform/net/location.js";
import { Clone } from "../../sources/git/clone.js";
import { GitError } from "../../sources/git/git.js";
import type { GitContext } from "./checkout.js";
import { withoutLogin } from "./control-url.js";

const BRANCH = "build2-control";
const TIMEOUT_SECONDS = 60;
/** The control branch holds only one small file for each submission, so this limit on its size is generous. */
const MAX_BYTES = 64 * 1024 * 1024;
/** Matches git's messages for a server that could not be reached, but not those for one that refused the request. */
const NO_ANSWER = /unable to (access|connect)(?!.*returned error)/;

interface Authorization extends GitContext {
  readonly control: string;
  readonly sha256sum: string;
  readonly allowList: AllowList;
  /** A new directory for the clone. The caller removes it. */
  readonly directory: string;
}

async function branchHolds(clone: Clone, file: string): Promise<boolean> {
  const branch = clone.references.find(({ name }) => name === `refs/heads/${BRANCH}`);
  if (!branch) throw new GitError(`it has no branch ${BRANCH}`);
  await clone.fetch([{ ...branch, label: BRANCH }], MAX_BYTES);
  const listing = await clone.git.run(["ls-tree", branch.commit, "--", file], `cannot read the branch ${BRANCH}`);
  return /^100\d{3} blob /.test(listing.toString());
}

/**
 * Checks that the submitter can push to the project's control repository. To prove that, `bdep publish` pushes a file
 * named after the archive's checksum to the `build2-control` branch. Throws a `Refusal` if the file is not there.
 */
export async function authorize({
  control,
  sha256sum,
  allowList,
  directory,
  log,
  signal,
}: Authorization): Promise<void> {
  const url = withoutLogin(control);
  const unavailable = (why: string): Refusal => new Refusal(422, `repository ${url} unavailable\n  info: ${why}`);
  const timeout = AbortSignal.timeout(TIMEOUT_SECONDS * 1000);
  try {
    const clone = await Clone.open(control, directory, { allowList, signal: AbortSignal.any([signal, timeout]) });
    if (await branchHolds(clone, `submit/${sha256sum.slice(0, 16)}`)) return;
  } catch (error) {
    signal.throwIfAborted();
    if (timeout.aborted) throw unavailable(`it did not answer in ${TIMEOUT_SECONDS} seconds`);
    if (error instanceof LocationRefused) log.info(`${error.message}; --control-allow sets that list`);
    if (error instanceof LocationRefused || error instanceof FetchError) throw unavailable(error.message);
    if (!(error instanceof GitError)) throw error;
    if (NO_ANSWER.test(error.message)) throw unavailable(error.message);
    throw new Refusal(422, `failed to git-clone ${BRANCH} branch of ${url}\n  info: ${error.message}`);
  }
  throw new Refusal(401, "package publishing authorization failed");
}
