import { parseLocation, parseRepositoryType, withoutCredentials } from "../../build2/location.js";
import { parseTest } from "../../build2/package/dependencies.js";
import type { Task } from "../../build2/protocol/task.js";
import { compareVersions, parseVersion } from "../../build2/version.js";
import { unpositioned } from "../../manifest/parse.js";
import { UserError } from "../../platform/errors/user-error.js";
import { fetchClosure } from "../packages/closure.js";
import type { Repositories } from "../packages/repositories.js";
import type { FetchedPackage } from "../packages/source.js";
import { type Configuration, namedPackages } from "../recipe/arguments.js";
import type { Recipe } from "../recipe/recipe.js";

/** Fetches a task's package, its separate tests and all that they need. */
export async function fetchTask(
  task: Task,
  configuration: Configuration,
  recipe: Recipe,
  repositories: Repositories,
): Promise<FetchedPackage> {
  const type = task.repositoryType === undefined ? undefined : parseRepositoryType(task.repositoryType);
  const location = parseLocation(task.repositoryUrl, type);
  const version = parseVersion(task.version);
  const versions = await repositories.versionsAt(location, task.trust, task.name);
  const root = versions.find(({ manifest }) => compareVersions(manifest.version, version) === 0);
  if (!root) throw new UserError(`${withoutCredentials(location).text} has no ${task.name}/${task.version}`);
  return fetchClosure({
    root,
    tests: unpositioned(task.tests.map(({ kind, value }) => [kind, value])).pairs.map(parseTest),
    named: namedPackages(configuration, recipe),
    preferred: [],
    decide: recipe.dependencies === "installed",
  });
}
