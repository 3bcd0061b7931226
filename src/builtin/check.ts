import { labelOf } from "../repository/release.js";
import { readSubmission, savePackageManifest } from "../repository/submission.js";
import type { BuiltinHandler, BuiltinParts } from "./builtin.js";

export function check(args: readonly string[]): string[] {
  return args.length > 0 ? [`check takes no arguments, but got '${args[0]}'`] : [];
}

/** Verifies a submission and leaves it queued, for `brep repo approve` or another program. */
export function create(_args: readonly string[], { site }: BuiltinParts): BuiltinHandler {
  return async (directory, { signal }) => {
    const submission = await readSubmission(directory, site.config, signal);
    if (!submission.isSimulated) await savePackageManifest(submission);
    const message = `package submission is queued: ${labelOf(submission.manifest)}`;
    return { status: 200, message, remove: submission.isSimulated };
  };
}
