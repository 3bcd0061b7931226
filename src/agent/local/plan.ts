import path from "node:path";
import { nameKey } from "../../build2/name.js";
import type { Dependency } from "../../build2/package/model.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Log } from "../../platform/log/log.js";
import { dependencyOrder } from "../packages/order.js";
import { changedPackages } from "./changes.js";
import type { LocalPackage, Project } from "./project.js";
import type { Projects } from "./projects.js";

export interface PackageChoice {
  /** Package names, directories or archives. An empty list means the packages of the current directory. */
  readonly packages: readonly string[];
  /** A git revision range. Only the packages that it changed are built. */
  readonly changed?: string | undefined;
  /** Whether to also build the packages that depend on the chosen ones. */
  readonly dependents?: boolean | undefined;
}

export interface Plan {
  readonly projects: readonly Project[];
  /** The packages to build, each after those that it depends on. */
  readonly packages: readonly LocalPackage[];
  /** Lists the local packages that a package depends on, directly or indirectly. */
  needs(each: LocalPackage): LocalPackage[];
}

const nameOf = ({ manifest }: LocalPackage): string => manifest.name;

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

/** Finds the packages to build, and their order. */
export async function makePlan(choice: PackageChoice, reader: Projects, log: Log): Promise<Plan> {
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
