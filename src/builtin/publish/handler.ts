import path from "node:path";
import { parseArgs } from "node:util";
import type { Config } from "../../config/config.js";
import { repositoryDirectory } from "../../config/options/repository.js";
import { UserError } from "../../platform/errors/user-error.js";
import { refuseLostRepository } from "../../repository/loss.js";
import { openRepositoryAt } from "../../repository/open.js";
import { publish } from "../../repository/publish.js";
import { labelOf } from "../../repository/release.js";
import { readSubmission } from "../../repository/submission.js";
import { checkWithUsage, RESULT_URL_OPTION, withTrailingSlash } from "../arguments.js";
import type { BuiltinHandler, BuiltinParts } from "../builtin.js";
import { openPrerequisites } from "./prerequisites.js";
import { publishWarnings } from "./warnings.js";

/** Parses the handler's arguments, which are `[--result-url URL] [REPOSITORY]`. */
function readArguments(args: readonly string[], config: Config): { directory: string; prefix: string } {
  const { values, positionals } = parseArgs({ args: [...args], options: RESULT_URL_OPTION, allowPositionals: true });
  const [directory = repositoryDirectory(config), extra] = positionals;
  if (extra !== undefined)
    throw new UserError(`it takes one repository and no loader, but got '${positionals.join("', '")}'`);
  if (directory === undefined) throw new UserError("name the repository's directory, or give --config FILE first");
  return { directory: path.resolve(directory), prefix: withTrailingSlash(values["result-url"]) ?? "" };
}

export function check(args: readonly string[], config: Config): string[] {
  return checkWithUsage("publish [--result-url URL] [REPOSITORY]", () => {
    readArguments(args, config);
    return [];
  });
}

/** Verifies a submission and adds it to the repository. */
export function create(args: readonly string[], parts: BuiltinParts): BuiltinHandler {
  const { site, repository: configured } = parts;
  const { directory: root, prefix } = readArguments(args, site.config);
  const repository = configured?.layout.root === root ? configured : openRepositoryAt(site, root);
  const prerequisites = openPrerequisites(site, parts.mirrors);
  return async (directory, { signal }) => {
    const submission = await readSubmission(directory, site.config, signal);
    signal.throwIfAborted();
    refuseLostRepository(root, site.config["state-dir"]);
    const release = await publish(repository, submission, site.config["repository-section"], signal);
    const lines = await publishWarnings(
      { config: site.config, repository, prerequisites, signal },
      release,
      submission,
    );
    return {
      status: 200,
      message: [`package is published: ${prefix}${labelOf(release)}`, ...lines].join("\n"),
      remove: true,
    };
  };
}
