import type { Commented } from "../../manifest/comment.js";
import type { Manifest, Position } from "../../manifest/manifest.js";
import type { PackageBuilds } from "../build-settings.js";
import type { Constraint } from "../constraint.js";
import type { Version } from "../version.js";

export interface Dependency {
  /** The name is empty in a `requires` value that consists only of a condition or a comment. */
  readonly name: string;
  readonly constraint?: Constraint | undefined;
}

/** Packages that are needed together. The clauses are buildfile fragments, which only build2 can evaluate. */
export interface Alternative {
  readonly dependencies: readonly Dependency[];
  /** The condition under which the packages are needed. It is empty in a requirement that has a bare `?`. */
  readonly enable?: string | undefined;
  readonly prefer?: string | undefined;
  readonly accept?: string | undefined;
  readonly require?: string | undefined;
  readonly reflect?: string | undefined;
}

/** One `depends` or `requires` value, which is satisfied by any one of its alternatives. */
export interface Alternatives {
  /** Whether the value starts with `*`, which marks a tool that must run on the build machine. */
  readonly buildtime: boolean;
  readonly alternatives: readonly Alternative[];
  readonly comment: string;
}

/** One `constrains` value. It adds no dependency, but restricts a package that is a direct or indirect one. */
export interface DependencyConstraint extends Dependency, Omit<Alternative, "dependencies"> {
  readonly buildtime: boolean;
  readonly comment: string;
}

/** A separate package that holds this package's tests, examples or benchmarks. */
export interface TestDependency extends Dependency {
  readonly kind: "tests" | "examples" | "benchmarks";
  readonly buildtime: boolean;
  readonly enable?: string | undefined;
  readonly reflect?: string | undefined;
}

/** The file that a `*-file` value names. `inlineFiles` replaces the reference with the file's text. */
interface FileReference {
  /** The path is relative to the package's directory. */
  readonly path: string;
  readonly comment: string;
  readonly at: Position;
}

/** A description or a list of changes. */
export interface PackageText {
  /** The text is empty until `inlineFiles` has read `file`. */
  readonly text: string;
  readonly file?: FileReference | undefined;
  /** The text's media type, which `textFormat` interprets. */
  readonly type?: string | undefined;
}

/** The build system files that bpkg needs in order to evaluate dependency clauses. */
export interface Buildfiles {
  /** The name of the buildfiles' directory, which is also their extension. It is unset until a value shows it. */
  readonly naming?: "build" | "build2" | undefined;
  readonly bootstrap?: string | undefined;
  readonly root?: string | undefined;
  /** The other buildfiles, each named by its path in the build directory without the extension. */
  readonly others: readonly { readonly name: string; readonly text: string }[];
  /** The buildfiles that `build-file` values name and that are not inlined yet. They are named like `others`. */
  readonly references: readonly { readonly name: string; readonly at: Position }[];
}

/** A parsed package `manifest`, or a package's entry in a repository's index. It holds plain data only. */
export interface PackageManifest extends PackageBuilds {
  readonly name: string;
  readonly version: Version;
  readonly upstreamVersion?: string | undefined;
  readonly type?: string | undefined;
  /** Each language is `NAME`, or `NAME=impl` if only the implementation uses it. */
  readonly languages: readonly string[];
  /** If this is unset, the project has the package's name. */
  readonly project?: string | undefined;
  readonly priority?: Commented | undefined;
  readonly summary: string;
  /** The user may choose any one of these entries, and must then comply with all the licenses that it names. */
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

/** Whether a name is `build2` or `bpkg`. bpkg checks a dependency on these against the toolchain, not a repository. */
export function isToolchainName(name: string): boolean {
  return /^(build2|bpkg)$/i.test(name);
}
