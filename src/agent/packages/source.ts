import type { PackageManifest } from "../../build2/package/model.js";
import type { Resource } from "../signing/provenance.js";

/** Where a package's files are, and where they came from. */
export interface Placement extends Omit<Resource, "name"> {
  /** The directory, among a build's sources, that holds the whole archive, commit or project. */
  readonly tree: string;
  /** The package's directory within the tree; `.` for its root. */
  readonly subdirectory: string;
}

/** A package that can be fetched. */
export interface Candidate {
  readonly manifest: PackageManifest;
  /** The versions of another package that this one may depend on, newest first. */
  lookUp(name: string): Promise<readonly Candidate[]>;
  /** Puts its files among the sources, unless they are there. */
  place(): Promise<Placement>;
}

/** A package whose files are in place. */
export interface Source extends Placement {
  readonly name: string;
  readonly version: string;
  readonly dependencies: Source[];
  /** Its separate tests, examples and benchmarks. */
  readonly tests: Source[];
}

export const specificationOf = ({ name, version }: Pick<Source, "name" | "version">): string => `${name}/${version}`;

/** `root`, then every package that it leads to. */
export function reachableFrom(root: Source): Source[] {
  const found = new Set([root]);
  for (const { dependencies, tests } of found) for (const source of [...dependencies, ...tests]) found.add(source);
  return [...found];
}
