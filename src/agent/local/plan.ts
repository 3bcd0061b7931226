import { realpath, stat } from "node:fs/promises";
import path from "node:path";
import { nameKey } from "../../bpkg/name.js";
import type { Dependency } from "../../bpkg/package/model.js";
import { unlessMissing } from "../../errors/inspect.js";
import { UserError } from "../../errors/user-error.js";
import type { Log } from "../../log/log.js";
import { isWithin } from "../packages/files.js";
import { dependencyOrder } from "../packages/order.js";
import { changedPackages } from "./changes.js";
import { findRoot, type LocalPackage, type Project, readProject } from "./project.js";

export interface Choice {
  /** Names of the current project's packages, or directories. With none, those of the current directory. */
  readonly packages: readonly string[];
  /** Keeps only those that this git revision range changed. */
  readonly changed?: string | undefined;
  /** Adds the packages that depend on them. */
  readonly dependents?: boolean | undefined;
}

export interface Plan {
  readonly projects: readonly Project[];
  /** Each after those that it depends on. */
  readonly packages: readonly LocalPackage[];
  /** The packages of the projects that one depends on, directly or not. */
  needs(each: LocalPackage): LocalPackage[];
}

const nameOf = ({ manifest }: LocalPackage): string => manifest.name;

class Projects {
  readonly byRoot = new Map<string, Project>();

  constructor(private readonly hidden: readonly string[]) {}

  /** The packages below a directory, or the one that it is part of. */
  async at(directory: string): Promise<LocalPackage[]> {
    const project = await this.around(directory);
    const place = path.relative(project.root, await realpath(directory)) || ".";
    const found = project.packages.filter(
      ({ subdirectory }) => isWithin(subdirectory, place) || isWithin(place, subdirectory),
    );
    if (found.length > 0) return found;
    throw new UserError(
      `no package in ${path.resolve(directory)}: a package is a directory with a file named manifest`,
    );
  }

  async named(argument: string): Promise<LocalPackage[]> {
    const isDirectory = (await unlessMissing(stat(argument)))?.isDirectory();
    if (isDirectory && /[/]|^\./.test(argument)) return this.at(argument);
    const { packages } = await this.around(".");
    const found = packages.filter((each) => nameKey(nameOf(each)) === nameKey(argument));
    if (found.length > 0) return found;
    if (isDirectory) return this.at(argument);
    const known = packages.length > 0 ? `; there are ${packages.map(nameOf).join(", ")}` : "";
    throw new UserError(`${argument} is neither a package of this project nor a directory${known}`);
  }

  private async around(directory: string): Promise<Project> {
    const { root, isGit } = await findRoot(directory);
    const project = this.byRoot.get(root) ?? (await readProject(root, isGit, this.hidden));
    this.byRoot.set(root, project);
    return project;
  }
}

function indexByName(projects: readonly Project[]): Map<string, LocalPackage> {
  const byName = new Map<string, LocalPackage>();
  const places = new Map<string, string>();
  for (const { root, packages } of projects) {
    for (const each of packages) {
      const [key, place] = [nameKey(nameOf(each)), path.join(root, each.subdirectory)];
      if (places.has(key) && places.get(key) !== place)
        throw new UserError(`${nameOf(each)} is both in ${places.get(key)} and in ${place}`);
      places.set(key, place);
      byName.set(key, each);
    }
  }
  return byName;
}

/** Finds the packages to build, and their order. `hidden` are paths that are no part of any project. */
export async function makePlan(choice: Choice, hidden: readonly string[], log: Log): Promise<Plan> {
  const reader = new Projects(hidden);
  let chosen: LocalPackage[] = choice.packages.length === 0 ? await reader.at(".") : [];
  for (const argument of choice.packages) chosen.push(...(await reader.named(argument)));
  const projects = [...reader.byRoot.values()];
  const byName = indexByName(projects);
  const all = [...byName.values()];
  const local = (wanted: readonly Dependency[]): LocalPackage[] =>
    wanted.flatMap(({ name }) => byName.get(nameKey(name)) ?? []);
  const dependenciesOf = ({ manifest }: LocalPackage): LocalPackage[] =>
    local(manifest.depends.flatMap(({ alternatives }) => alternatives.flatMap(({ dependencies }) => dependencies)));

  if (choice.changed !== undefined) {
    const changed: LocalPackage[] = [];
    for (const project of projects) changed.push(...(await changedPackages(project, choice.changed, log)));
    chosen = chosen.filter((each) => changed.includes(each));
  }
  const selected = new Set(chosen);
  for (const each of choice.dependents ? selected : []) {
    for (const other of all) if (dependenciesOf(other).includes(each)) selected.add(other);
  }
  // A package of tests is built with the package that it tests, and not alone.
  const roots = new Set(
    [...selected].flatMap((each) => {
      const tested = all.filter((other) => other !== each && local(other.manifest.tests).includes(each));
      return tested.length > 0 ? tested : [each];
    }),
  );
  return {
    projects,
    packages: dependencyOrder(roots, dependenciesOf, nameOf).filter((each) => roots.has(each)),
    needs: (each) => dependencyOrder([each], dependenciesOf, nameOf).slice(0, -1),
  };
}
