import type { PackageManifest, TestDependency } from "../../build2/package/model.js";
import type { Resource } from "../signing/provenance.js";

/** Where a package's files are, and where they came from. */
export interface Placement extends Omit<Resource, "name"> {
  /** The directory, among a build's sources, that holds the whole archive, commit or project. */
  readonly tree: string;
  /** The package's directory within `tree`, or `.` for its root. */
  readonly subdirectory: string;
}

/** A package that can be fetched. */
export interface Candidate {
  readonly manifest: PackageManifest;
  /** Lists the versions of another package that this one's repositories offer, newest first. */
  lookUp(name: string): Promise<readonly Candidate[]>;
  /** Puts the package's files into the build's sources directory, unless they are already there. */
  place(): Promise<Placement>;
}

/** Where build2 uses a package: on the target, as a tool on the build machine, or as a build system module. */
export type PackageKind = "target" | "host" | "module";

export const isModuleName = (name: string): boolean => /^libbuild2-/i.test(name);

export function kindOf({ name, requires }: PackageManifest): PackageKind {
  if (isModuleName(name)) return "module";
  const required = requires.flatMap(({ alternatives }) => alternatives.flatMap(({ dependencies }) => dependencies));
  return required.some((requirement) => requirement.name === "host") ? "host" : "target";
}

/** A version of a dependency that is known by its manifest, and whose files are fetched only if it is chosen. */
export interface OtherVersion {
  readonly manifest: PackageManifest;
  fetch(): Promise<FetchedPackage>;
}

/** A package whose files have been fetched into the build's sources directory. */
export interface FetchedPackage extends Placement {
  readonly name: string;
  readonly version: string;
  readonly kind: PackageKind;
  readonly dependencies: FetchedPackage[];
  /** The separate packages that hold this package's tests, examples and benchmarks. */
  readonly tests: FetchedPackage[];
  /** The manifest's `tests`, `examples` and `benchmarks` values. */
  readonly testValues: readonly TestDependency[];
  /** If the newest versions of the dependencies conflict, this lists all the others. Only the root has any. */
  readonly otherVersions: OtherVersion[];
  /** Why some repositories could not be read for `otherVersions`. */
  readonly listingProblems: Set<string>;
}

export const labelOf = ({ manifest }: Pick<Candidate, "manifest">): string =>
  `${manifest.name}/${manifest.version.text}`;

export const specificationOf = ({ name, version }: Pick<FetchedPackage, "name" | "version">): string =>
  `${name}/${version}`;

/** Lists `root`, followed by all of its direct and indirect dependencies and test packages. */
export function reachableFrom(root: FetchedPackage): FetchedPackage[] {
  const found = new Set([root]);
  for (const { dependencies, tests } of found) for (const source of [...dependencies, ...tests]) found.add(source);
  return [...found];
}
