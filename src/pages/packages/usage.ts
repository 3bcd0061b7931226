import { parseConstraint } from "../../build2/constraint.js";
import { ifValid } from "../../build2/error.js";
import { isStub, parseVersion, withoutRevision } from "../../build2/version.js";

export interface Source {
  readonly location: string;
  readonly trust: string | undefined;
}

/** The entry that a project adds to its `repositories.manifest`. */
export function prerequisiteLines({ location, trust }: Source): string {
  return [":", "role: prerequisite", `location: ${location}`, ...(trust ? [`trust: ${trust}`] : [])].join("\n");
}

/** The line that a package adds to its `manifest`. Only a standard version can follow `^`. */
export function dependsLine(name: string, versionText: string): string {
  const version = withoutRevision(parseVersion(versionText));
  // A build system module is of use only on the machine that builds.
  const start = `depends: ${/^libbuild2-/i.test(name) ? "* " : ""}${name}`;
  if (isStub(version)) return start;
  return `${start} ${ifValid(() => parseConstraint(`^${version.text}`)) ? "^" : ">= "}${version.text}`;
}
