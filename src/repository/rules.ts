import { nameKey } from "../build2/name.js";
import { compareVersions, type Version } from "../build2/version.js";
import { Refusal } from "../platform/errors/refusal.js";
import { labelOf } from "./release.js";

export interface NamedVersion {
  readonly name: string;
  readonly version: Version;
}

/** Lower case, because some of those who unpack it have file systems that ignore case. */
const fileStem = ({ name, version }: NamedVersion): string => `${name}-${version.text}`.toLowerCase();

/** The names that `checkAgainst` cares about: the candidate's, and those whose archive could have its file name. */
export function conflictingNames(candidate: NamedVersion): string[] {
  const stem = fileStem(candidate);
  return [...stem.matchAll(/-/g)].map((dash) => stem.slice(0, dash.index));
}

/**
 * Throws a 422 `Refusal` if `candidate` cannot join `existing`. Returns the lower revisions of its version, which it
 * replaces.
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
