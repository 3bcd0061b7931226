import type { PackageManifest } from "../../build2/package/model.js";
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

/** A package whose files have been fetched into the build's sources directory. */
export interface FetchedPackage extends Placement {
  readonly name: string;
  readonly version: string;
  readonly dependencies: FetchedPackage[];
  /** The separate packages that hold this package's tests, examples and benchmarks. */
  readonly tests: FetchedPackage[];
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
