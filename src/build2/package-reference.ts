import { nameKey, parsePackageName } from "./name.js";
import { compareVersions, parseVersion, type Version } from "./version.js";

/** `NAME` or `NAME/VERSION`, as a CI request selects a package. */
export interface PackageReference {
  /** The normalized spelling. */
  readonly text: string;
  readonly name: string;
  readonly version?: Version;
}

export function parsePackageReference(text: string): PackageReference {
  const slash = text.indexOf("/");
  if (slash === -1) return { text, name: parsePackageName(text) };
  const name = parsePackageName(text.slice(0, slash));
  const version = parseVersion(text.slice(slash + 1));
  return { text: `${name}/${version.text}`, name, version };
}

export function refersTo(reference: PackageReference, candidate: { name: string; version: Version }): boolean {
  if (nameKey(reference.name) !== nameKey(candidate.name)) return false;
  return !reference.version || compareVersions(reference.version, candidate.version) === 0;
}
