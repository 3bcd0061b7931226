import { type RepositoryLocation, resolveLocation } from "./location.js";

/** Splits a pkg repository's location after its format version: `https://example.org/1/stable` has the section `stable`. */
export function splitAtVersion(location: RepositoryLocation): { root: RepositoryLocation; section: string } {
  const components = location.path.split("/");
  const after = components.slice(components.findLastIndex((component) => /^\d+$/.test(component)) + 1);
  return { root: resolveLocation(`./${"../".repeat(after.length)}`, location, "pkg"), section: after.join("/") };
}

/** Returns the section of `root` that `location` names. Like bpkg, it ignores the scheme and a leading `pkg.`. */
export function sectionIn(root: RepositoryLocation, location: RepositoryLocation): string | undefined {
  if (location.type !== "pkg") return undefined;
  const { root: other, section } = splitAtVersion(location);
  return other.canonicalName === root.canonicalName ? section : undefined;
}

/** The reverse of `splitAtVersion`. */
export function sectionLocation(root: RepositoryLocation, section: string): RepositoryLocation {
  return resolveLocation(`./${section}`, root, "pkg");
}
