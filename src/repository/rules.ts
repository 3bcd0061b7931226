import { nameKey } from "../build2/name.js";
import { compareVersions, type Version } from "../build2/version.js";
import { Refusal } from "../platform/errors/refusal.js";
import { labelOf } from "./release.js";

export interface NamedVersion {
  readonly name: string;
  readonly version: Version;
}

/** An archive's name without its extension, in lower case because some clients' file systems ignore case. */
const fileStem = ({ name, version }: NamedVersion): string => `${name}-${version.text}`.toLowerCase();

/** Returns the names of the packages whose archives could have the candidate's file name, its own included. */
export function conflictingNames(candidate: NamedVersion): string[] {
  const stem = fileStem(candidate);
  return [...stem.matchAll(/-/g)].map((dash) => stem.slice(0, dash.index));
}

/**
 * Throws a 422 `Refusal` if `candidate` duplicates or conflicts with one of `existing`, or if a newer revision is
 * there. Otherwise returns the lower revisions of its version, which it replaces.
 */
export function checkAgainst<T extends NamedVersion>(candidate: NamedVersion, existing: readonly T[]): T[] {
  const hasSameName = ({ name }: NamedVersion): boolean => nameKey(name) === nameKey(candidate.name);
  const order = ({ version }: NamedVersion, ignoreRevision = false): number =>
    compareVersions(version, candidate.version, { ignoreRevision });

  const revisions = existing.filter((other) => hasSameName(other) && order(other, true) === 0);
  if (revisions.some((other) => order(other) === 0)) throw new Refusal(422, "duplicate submission");

  const conflict = existing.find((other) => !hasSameName(other) && fileStem(other) === fileStem(candidate));
  if (conflict) throw new Refusal(422, `submission conflicts with ${labelOf(conflict)}`);

  const newer = revisions.findLast((other) => order(other) > 0);
  if (newer) throw new Refusal(422, `newer revision ${labelOf(newer)} is present`);
  return revisions;
}
