import { nameKey } from "../build2/name.js";
import { compareReleases, type Release, type YankedRelease } from "./release.js";
import { partitionPoint } from "./sorted.js";

/** An archive that was published and later removed. Clients may still have it in their fetch caches. */
export interface RemovedArchive {
  /** The package's name in lower case. */
  readonly key: string;
  readonly version: string;
  readonly sha256sum: string;
}

/** The immutable state of a repository at one moment. */
export interface Snapshot {
  /** The name of this state's directory under `index/`. Each commit makes a new one; it is empty before the first. */
  readonly generation: string;
  /** The releases in the indexes of all sections, sorted by `compareReleases`. */
  readonly releases: readonly Release[];
  /** The withdrawn releases, in the same order. None of them is in `releases`. */
  readonly yanked: readonly YankedRelease[];
  /** The text of each section's `repositories.manifest`. The section directly under `1/` has the empty name. */
  readonly sections: ReadonlyMap<string, string>;
  /** Maps a package's name in lower case to the name of the token that owns the package. */
  readonly owners: ReadonlyMap<string, string>;
  readonly removed: readonly RemovedArchive[];
  /** The certificate in PEM form, if the repository is signed. */
  readonly certificate: string | undefined;
}

/** The fields that a `Snapshot` and a `SnapshotDraft` have in common. */
export type RepositoryState = Omit<Snapshot, "generation">;

export const EMPTY: Snapshot = {
  generation: "",
  releases: [],
  yanked: [],
  sections: new Map(),
  owners: new Map(),
  removed: [],
  certificate: undefined,
};

/** Returns the listed releases of a package, lowest version first. The case of `name` is ignored. */
export const releasesNamed = ({ releases }: RepositoryState, name: string): Release[] => named(releases, name);

/** Like `releasesNamed`, but returns the package's yanked releases. */
export const yankedNamed = ({ yanked }: RepositoryState, name: string): YankedRelease[] => named(yanked, name);

/** Returns a package's releases, whether listed or yanked, lowest version first. */
export const storedNamed = (state: RepositoryState, name: string): Release[] =>
  [...releasesNamed(state, name), ...yankedNamed(state, name)].sort(compareReleases);

/** Returns all releases, whether listed or yanked, sorted by `compareReleases`. */
export const allStored = ({ releases, yanked }: RepositoryState): Release[] =>
  [...releases, ...yanked].sort(compareReleases);

/** Picks a package's releases from a sorted list. */
export function named<T extends Release>(releases: readonly T[], name: string): T[] {
  const key = nameKey(name);
  const start = partitionPoint(releases, (release) => release.key < key);
  const end = partitionPoint(releases, (release) => release.key <= key);
  return releases.slice(start, end);
}

export interface Differences {
  readonly added: Release[];
  readonly removed: Release[];
}

/** Returns the releases added and removed between two snapshots. A release that was modified is in both lists. */
export function differences({ releases: before }: Snapshot, { releases: after }: Snapshot): Differences {
  const added: Release[] = [];
  const removed: Release[] = [];
  for (let i = 0, j = 0; i < before.length || j < after.length; ) {
    const old = before[i];
    const fresh = after[j];
    const order = old === fresh ? 0 : old && fresh ? compareReleases(old, fresh) : old ? -1 : 1;
    if (old && order <= 0 && old !== fresh) removed.push(old);
    if (fresh && order >= 0 && old !== fresh) added.push(fresh);
    if (order <= 0) i++;
    if (order >= 0) j++;
  }
  return { added, removed };
}
