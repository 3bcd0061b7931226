import { nameKey, parsePackageName } from "./name.js";
import { compareVersions, parseVersion, type Version } from "./version.js";

/** A reference to a package as `NAME` or `NAME/VERSION`, such as a CI request uses. */
export interface PackageReference {
  /** The reference in normalized form. */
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
