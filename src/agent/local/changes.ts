import { readlink } from "node:fs/promises";
import path from "node:path";
import { isWithin } from "../../fsops/is-within.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Log } from "../../platform/log/log.js";
import { Git } from "../../sources/git/git.js";
import { namesIn } from "../packages/files.js";
import type { LocalPackage, Project } from "./project.js";

/**
 * Lists the files that differ between `B` and its merge base with `A`, for the range `A..B`. With a single revision,
 * the working tree takes the place of `B`.
 */
async function changedFiles(root: string, range: string, log: Log): Promise<string[]> {
  const git = new Git(root, { trusted: true });
  const commitOf = async (revision: string): Promise<string> => {
    const run = await git.attempt(["rev-parse", "--verify", "--end-of-options", `${revision || "HEAD"}^{commit}`]);
    if (run.failure) throw new UserError(`unknown revision ${revision || "HEAD"}; a shallow clone may lack it`);
    return run.stdout.toString().trim();
  };
  const [, first = range, last] = /^(.*?)\.{2,3}(.*)$/s.exec(range) ?? [];
  const [from, to] = [await commitOf(first), await commitOf(last ?? "")];
  if (to !== (await commitOf(""))) log.warning(`${last} is not checked out: it is the working tree that is built`);

  const fork = await git.attempt(["merge-base", from, to]);
  if (fork.failure) throw new UserError(`${range}: the two have no commit in common; a shallow clone may lack it`);
  const list = async (...args: string[]): Promise<string[]> =>
    namesIn(await git.run(args, `unable to compare ${range}`));
  const diff = ["diff", "-z", "--name-only", "--no-renames", "--ignore-submodules=none", fork.stdout.toString().trim()];
  if (last !== undefined) return list(...diff, to, "--");
  return [...(await list(...diff, "--")), ...(await list("ls-files", "-z", "--others", "--exclude-standard"))];
}

/** Lists the paths that affect a package: its directory, its links' targets and its `repositories.manifest`. */
async function inputsOf(project: Project, { subdirectory, repositoriesFile }: LocalPackage): Promise<string[]> {
  const inputs = new Set([subdirectory]);
  for (const input of inputs) {
    for (const file of project.files.filter((each) => isWithin(each, input))) {
      const target = await readlink(path.join(project.root, file)).catch(() => undefined);
      if (target !== undefined) inputs.add(path.join(path.dirname(file), target).replace(/\/$/, ""));
    }
  }
  return [...inputs, ...(repositoriesFile === undefined ? [] : [repositoriesFile])];
}

/** The packages of a project that a git revision range changed. */
export async function changedPackages(project: Project, range: string, log: Log): Promise<LocalPackage[]> {
  if (!project.isGit) throw new UserError(`--changed needs a git repository, and ${project.root} is in none`);
  const files = await changedFiles(project.root, range, log);
  const changed: LocalPackage[] = [];
  for (const each of project.packages) {
    const inputs = await inputsOf(project, each);
    // git reports a changed submodule by its directory, so a changed path may also be a parent of an input.
    if (files.some((file) => inputs.some((input) => isWithin(file, input) || isWithin(input, file))))
      changed.push(each);
  }
  return changed;
}
