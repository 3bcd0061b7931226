import { nameKey } from "../../build2/name.js";
import { type FetchedPackage, isModuleName, specificationOf } from "../packages/source.js";
import { CONFIGURATIONS, isForInstallation, type NamedPackage, type PackageArgument } from "./argument-list.js";
import type { SpecKind } from "./recipe.js";

// This file decides which packages `bpkg build` is given, and in which of the linked build configurations.

interface Packages {
  readonly source: FetchedPackage;
  /** The packages that the package configuration names. */
  readonly named: readonly NamedPackage[];
  /** Returns the options and variables of the package or one of its test packages. */
  groupOf(source: FetchedPackage, configuration?: number): string[];
}

const { target, host, module, install, installedTarget, installedHost, installedModule } = CONFIGURATIONS;

export const isSame = (named: NamedPackage, source: FetchedPackage): boolean =>
  !named.isSystem && nameKey(named.name) === nameKey(source.name);

/** Whether a test package runs beside a host package, rather than using it as a tool to build for the target. */
const runsOnHost = (test: FetchedPackage, { kind, testValues }: FetchedPackage): boolean =>
  kind === "host" && !testValues.some(({ name, buildtime }) => buildtime && nameKey(name) === nameKey(test.name));

const argumentFor = ({ groupOf }: Packages, each: FetchedPackage, configuration?: number): PackageArgument => ({
  word: specificationOf(each),
  group: groupOf(each, configuration),
  configuration,
});

const othersIn = ({ source, named }: Packages): NamedPackage[] =>
  named.filter((each) => ![source, ...source.tests].some((built) => isSame(each, built)));

/** Names the package and only those test packages that have arguments. The recipe adds the others. */
function unlinked(packages: Packages): PackageArgument[] {
  const { source, named } = packages;
  const tests = source.tests.filter((test) => named.some((each) => isSame(each, test)));
  const others = othersIn(packages).filter((each) => !isForInstallation(each));
  return [...[source, ...tests].map((each) => argumentFor(packages, each)), ...others];
}

/** bpkg installs only from a target configuration, so a host package is configured a second time. */
function linked(packages: Packages): PackageArgument[] {
  const { source } = packages;
  const mainPlaces: number[] = { target: [target], host: [host, install], module: [module] }[source.kind];
  const placesOf = (each: NamedPackage): (number | undefined)[] => {
    if (each.configuration !== undefined)
      return isForInstallation(each) && !mainPlaces.includes(each.configuration) ? [] : [each.configuration];
    if (source.kind === "target" || (each.isSystem && each.word.startsWith("?"))) return [undefined];
    return isModuleName(each.name) ? [module] : mainPlaces;
  };
  return [
    ...mainPlaces.map((configuration) => argumentFor(packages, source, configuration)),
    ...source.tests.map((test) => argumentFor(packages, test, runsOnHost(test, source) ? host : target)),
    ...othersIn(packages).flatMap((each) => placesOf(each).map((configuration) => ({ ...each, configuration }))),
  ];
}

/** Names a module for the configuration that it is installed from. bpkg allows it only once among linked ones. */
function standalone(packages: Packages): PackageArgument[] {
  const others = othersIn(packages).filter(({ configuration = install }) => configuration === install);
  return [
    { ...argumentFor(packages, packages.source, install), configuration: undefined },
    ...others.map((each) => ({ ...each, configuration: undefined })),
  ];
}

/** Names the test packages, with the package as one that the system provides. */
function installed(packages: Packages): PackageArgument[] {
  const { source } = packages;
  const others = othersIn(packages).filter(({ name }) => nameKey(name) !== nameKey(source.name));
  const placed = others.filter(({ configuration = 0 }) => configuration >= installedTarget);
  const unplaced = others
    .filter(({ word, configuration }) => configuration === undefined && word.startsWith("?"))
    .filter(({ name }) => !placed.some((each) => nameKey(each.name) === nameKey(name)));
  const configuration = { target: undefined, host: installedHost, module: installedModule }[source.kind];
  return [
    ...source.tests.map((test) =>
      argumentFor(packages, test, runsOnHost(test, source) ? installedHost : installedTarget),
    ),
    { word: `?sys:${specificationOf(source)}`, group: [], configuration },
    ...placed,
    ...unplaced,
  ];
}

const PLACES = {
  "package-spec": unlinked,
  "linked-spec": linked,
  "standalone-spec": standalone,
  "installed-spec": installed,
};

/** Lists the packages for `bpkg build`. It runs in the target configuration, which therefore needs no option. */
export function placePackages(kind: SpecKind, packages: Packages): PackageArgument[] {
  return PLACES[kind](packages).map((each) =>
    each.configuration === target || each.configuration === installedTarget
      ? { ...each, configuration: undefined }
      : each,
  );
}
