import path from "node:path";
import { parseArgs } from "node:util";
import { AllowList } from "../../platform/net/allow-list.js";
import { RESULT_URL_OPTION, withTrailingSlash } from "../arguments.js";
import type { Identity } from "./checkout.js";

export const USAGE =
  "git [--committer-name NAME] [--committer-email ADDRESS] [--result-url URL] [--control-allow LOCATION]... " +
  "TARGET [REFERENCE]";

const OPTIONS = {
  "committer-name": { type: "string" },
  "committer-email": { type: "string" },
  ...RESULT_URL_OPTION,
  "control-allow": { type: "string", multiple: true },
} as const;

interface GitArguments {
  readonly target: string;
  readonly reference: string | undefined;
  readonly committer: Identity;
  /** The URL from `--result-url`, which the reply puts before `NAME/VERSION`. */
  readonly resultPrefix: string;
  readonly allowList: AllowList;
}

/** Parses the arguments of `builtin:git`, and throws if they are invalid. */
export function readArguments(args: readonly string[]): GitArguments {
  const { values, positionals } = parseArgs({ args: [...args], options: OPTIONS, allowPositionals: true });
  const { "committer-name": name = "Submission Handler", "committer-email": email = "noreply@example.com" } = values;
  const [target, reference, extra] = positionals;
  if (!target) throw new Error("the target repository is missing");
  if (extra !== undefined) throw new Error(`unexpected argument '${extra}'`);
  if ([name, email, reference].includes("")) throw new Error("an argument is empty");
  return {
    target,
    reference: reference && path.resolve(reference),
    committer: { name, email },
    resultPrefix: withTrailingSlash(values["result-url"] || undefined) ?? "",
    allowList: new AllowList(values["control-allow"] ?? ["*"]),
  };
}
