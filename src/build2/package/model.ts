import type { Commented } from "../../manifest/comment.js";
import type { Manifest, Position } from "../../manifest/manifest.js";
import type { PackageBuilds } from "../build-settings.js";
import type { Constraint } from "../constraint.js";
import type { Version } from "../version.js";

export interface Dependency {
  /** Empty in a requirement that only its comment describes. */
  readonly name: string;
  readonly constraint?: Constraint | undefined;
}

/** Packages that are needed together. The clauses are buildfile fragments, which only build2 can evaluate. */
export interface Alternative {
  readonly dependencies: readonly Dependency[];
  /** The condition. Empty in a requirement that has only `?`. */
  readonly enable?: string | undefined;
  readonly prefer?: string | undefined;
  readonly accept?: string | undefined;
  readonly require?: string | undefined;
  readonly reflect?: string | undefined;
}

/** One `depends` or `requires` value: any one of its alternatives will do. */
export interface Alternatives {
  /** Needed on the machine that builds (`*`), not by the result. */
  readonly buildtime: boolean;
  readonly alternatives: readonly Alternative[];
  readonly comment: string;
}

/** One `constrains` value. It pulls nothing in, but limits a package that is among the dependencies, direct or not. */
export interface DependencyConstraint extends Dependency, Omit<Alternative, "dependencies"> {
  readonly buildtime: boolean;
  readonly comment: string;
}

/** A separate package with this one's tests, examples or benchmarks. */
export interface TestDependency extends Dependency {
  readonly kind: "tests" | "examples" | "benchmarks";
  readonly buildtime: boolean;
  readonly enable?: string | undefined;
  readonly reflect?: string | undefined;
}

/** A file that a value names, until `inlineFiles` puts its text there. */
interface FileReference {
  /** Relative to the package's directory. */
  readonly path: string;
  readonly comment: string;
  readonly at: Position;
}

/** A description or a list of changes. */
export interface PackageText {
  /** Empty while `file` is set. */
  readonly text: string;
  readonly file?: FileReference | undefined;
  /** A media type: see `textFormat`. */
  readonly type?: string | undefined;
}

/** The build system files that bpkg needs in order to evaluate dependency clauses. */
export interface Buildfiles {
  /** The name of their directory, and their extension; `undefined` while no value has told. */
  readonly naming?: "build" | "build2" | undefined;
  readonly bootstrap?: string | undefined;
  readonly root?: string | undefined;
  /** By path within that directory, less the extension. */
  readonly others: readonly { readonly name: string; readonly text: string }[];
  /** The `build-file` values, likewise. */
  readonly references: readonly { readonly name: string; readonly at: Position }[];
}

/** A package's `manifest`, or its entry in a repository's index. Plain data. */
export interface PackageManifest extends PackageBuilds {
  readonly name: string;
  readonly version: Version;
  readonly upstreamVersion?: string | undefined;
  readonly type?: string | undefined;
  /** `NAME` or `NAME=impl`. */
  readonly languages: readonly string[];
  /** Without one, the project has the package's name. */
  readonly project?: string | undefined;
  readonly priority?: Commented | undefined;
  readonly summary: string;
  /** Any one entry applies, with all its names. */
  readonly licenses: readonly { readonly names: readonly string[]; readonly comment: string }[];
  readonly topics: readonly string[];
  readonly keywords: readonly string[];
  readonly description?: PackageText | undefined;
  readonly packageDescription?: PackageText | undefined;
  readonly changes: readonly PackageText[];
  readonly url?: Commented | undefined;
  readonly docUrl?: Commented | undefined;
  readonly srcUrl?: Commented | undefined;
  readonly packageUrl?: Commented | undefined;
  readonly email?: Commented | undefined;
  readonly packageEmail?: Commented | undefined;
  readonly depends: readonly Alternatives[];
  readonly constrains: readonly DependencyConstraint[];
  readonly requires: readonly Alternatives[];
  readonly tests: readonly TestDependency[];
  readonly buildfiles: Buildfiles;
  /** Names and versions in system distributions, such as `debian-name`. */
  readonly distribution: Manifest;
  readonly location?: string | undefined;
  readonly sha256sum?: string | undefined;
}

/** bpkg checks a build-time dependency on one of these against the toolchain; no repository has them. */
export function isToolchainName(name: string): boolean {
  return /^(build2|bpkg)$/i.test(name);
}
