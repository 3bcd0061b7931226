import { nameKey } from "../build2/name.js";
import { compareReleases, type Release } from "./release.js";
import { partitionPoint } from "./sorted.js";

/** An archive that was published once. Clients may still have it in their fetch caches. */
export interface RemovedArchive {
  /** The package's name as it is compared. */
  readonly key: string;
  readonly version: string;
  readonly sha256sum: string;
}

/** A repository at one moment. It never changes. */
export interface Snapshot {
  /** Differs after every change; empty before the first. */
  readonly generation: string;
  /** Of all sections, in the order of `compareReleases`. */
  readonly releases: readonly Release[];
  /** The text of each section's `repositories.manifest`. The section directly under `1/` has the empty name. */
  readonly sections: ReadonlyMap<string, string>;
  /** Token names by package key. */
  readonly owners: ReadonlyMap<string, string>;
  readonly removed: readonly RemovedArchive[];
  /** PEM, where the repository is signed. */
  readonly certificate: string | undefined;
}

/** A snapshot, or a draft of the next one. */
export type RepositoryState = Omit<Snapshot, "generation">;

export const EMPTY: Snapshot = {
  generation: "",
  releases: [],
  sections: new Map(),
  owners: new Map(),
  removed: [],
  certificate: undefined,
};

/** The releases of a package, in any case of its name, oldest version first. */
export function releasesNamed({ releases }: RepositoryState, name: string): Release[] {
  const key = nameKey(name);
  const start = partitionPoint(releases, (release) => release.key < key);
  const end = partitionPoint(releases, (release) => release.key <= key);
  return releases.slice(start, end);
}

export interface Differences {
  readonly added: Release[];
  readonly removed: Release[];
}

/** A release whose facts changed is in both lists. */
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
