import { parseConstraint } from "../../build2/constraint.js";
import { ifValid } from "../../build2/error.js";
import { isStub, parseVersion, withoutRevision } from "../../build2/version.js";
import { shellWord } from "../../platform/process/shell-word.js";

export interface PrerequisiteRepository {
  readonly location: string;
  readonly trust: string | undefined;
}

/** Formats the entry that a project adds to its `repositories.manifest` to use this repository. */
export function prerequisiteLines({ location, trust }: PrerequisiteRepository): string {
  return [":", "role: prerequisite", `location: ${location}`, ...(trust ? [`trust: ${trust}`] : [])].join("\n");
}

/** Formats the shell commands that add this repository. A mirror's origin chooses the names of its sections. */
export function fetchCommands({ location, trust }: PrerequisiteRepository): string {
  return `bpkg add ${shellWord(location)}\nbpkg fetch${trust ? ` --trust ${trust}` : ""}`;
}

/** Formats the `depends` line for a dependent's `manifest`. It uses `>=` for versions that `^` does not allow. */
export function dependsLine(name: string, versionText: string): string {
  const version = withoutRevision(parseVersion(versionText));
  // A build system module runs on the build machine, so `*` marks it as a build-time dependency.
  const start = `depends: ${/^libbuild2-/i.test(name) ? "* " : ""}${name}`;
  if (isStub(version)) return start;
  return `${start} ${ifValid(() => parseConstraint(`^${version.text}`)) ? "^" : ">= "}${version.text}`;
}
