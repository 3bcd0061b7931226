import { FileError } from "../build2/file-error.js";
import { withoutCredentials } from "../build2/location.js";
import { compareVersions } from "../build2/version.js";
import type { Config } from "../config/config.js";
import { repositoryDirectory } from "../config/options/repository.js";
import type { Problem } from "../config/problem.js";
import { UserError } from "../platform/errors/user-error.js";
import { projectOf } from "../repository/catalog/project.js";
import { readCache } from "../repository/loadtab/cache.js";
import { ownSectionOf, readLoadtab } from "../repository/loadtab/loadtab.js";
import { placeOf } from "../repository/reviews/reviews.js";
import { scanReviews } from "../repository/reviews/scan.js";
import { EMPTY, releasesNamed, type Snapshot } from "../repository/snapshot.js";
import { Layout } from "../repository/store/layout.js";
import { readSnapshot } from "../repository/store/read.js";

// These functions check the files from which the pages list more than the site's own packages.

function problemIn(error: FileError, root = ""): Problem {
  return { severity: "error", place: placeOf(root, error), message: error.description };
}

/** Finds the problems that a starting server reports: those of the loadtab's own lines, and of the options. */
export async function checkListings(config: Config): Promise<Problem[]> {
  const warning = { severity: "warning" } as const;
  const problems: Problem[] = [];
  if (config["reviews-url"] !== undefined && config["reviews-dir"] === undefined) {
    const message = "no reviews are shown without reviews-dir, which is the directory of brep-load's --metadata";
    problems.push(config.problem("reviews-url", message, warning));
  }
  if (config.loadtab === undefined) return problems;
  const { lines, problems: errors } = await readLoadtab(config.loadtab);
  const areSent = config["build-config"] === undefined || config["build-credentials"] === "in-task";
  for (const { name, location, isBuildable } of lines) {
    if (areSent || !isBuildable || withoutCredentials(location).text === location.text) continue;
    const message = `agents get the credentials in the location of '${name}' only with build-credentials in-task`;
    problems.push(config.problem("loadtab", message, warning));
  }
  return [...problems, ...errors.map((error) => problemIn(error))];
}

async function reviewProblems(root: string, snapshots: readonly Snapshot[]): Promise<Problem[]> {
  const { files, problems } = await scanReviews(root);
  const misplaced = [...files.values()].flat().flatMap(({ key, version, project, path }) => {
    const releases = snapshots.flatMap((snapshot) => releasesNamed(snapshot, key));
    const projects = releases.filter((each) => compareVersions(each.version, version) === 0).map(projectOf);
    if (projects.length === 0 || projects.includes(project)) return [];
    return new FileError(path, `this version's project is ${projects[0]}; move its reviews to that directory`);
  });
  return [...problems, ...misplaced].map((error) => problemIn(error, root));
}

/** Reads the loadtab's caches and all reviews. A server reads them in the background, and starts whatever they hold. */
export async function probeListings(config: Config): Promise<Problem[]> {
  const directory = repositoryDirectory(config);
  const layout = directory === undefined ? undefined : new Layout(directory);
  const problems: Problem[] = [];
  const snapshots: Snapshot[] = [];
  for (const line of config.loadtab === undefined ? [] : (await readLoadtab(config.loadtab)).lines) {
    if ((await ownSectionOf(line.cache, layout?.served)) !== undefined) continue;
    try {
      snapshots.push(await readCache(line, EMPTY));
    } catch (error) {
      if (!(error instanceof FileError)) throw error;
      problems.push(problemIn(error));
    }
  }
  if (config["reviews-dir"] === undefined) return problems;
  try {
    if (layout) snapshots.push(await readSnapshot(layout, EMPTY));
  } catch (error) {
    // A damaged index is reported by `checkIndex`.
    if (!(error instanceof UserError)) throw error;
  }
  return [...problems, ...(await reviewProblems(config["reviews-dir"], snapshots))];
}
