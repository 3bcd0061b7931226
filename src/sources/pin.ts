import { completeConstraint, satisfies } from "../build2/constraint.js";
import { nameKey } from "../build2/name.js";
import type { Dependency, PackageManifest } from "../build2/package/model.js";
import { parseRefFilters } from "../build2/ref-filter.js";
import { compareVersions } from "../build2/version.js";
import type { Selected } from "./git/references.js";

/** The packages that were read from one commit. */
export interface CommitPackages {
  readonly selected: Selected;
  readonly packages: readonly { readonly manifest: PackageManifest }[];
}

interface Member {
  readonly manifest: PackageManifest;
  readonly origin: CommitPackages;
}

/** Makes the git fragments that lead to a package as it was read, whatever happens to branches and tags afterwards. */
export class Pins {
  /** Newest first: by version, then by commit. */
  private readonly byName = new Map<string, Member[]>();

  /** `commits` are those that `fragment` selected, oldest first. */
  constructor(
    private readonly fragment: string | undefined,
    private readonly commits: readonly CommitPackages[],
  ) {
    for (const origin of commits.toReversed()) {
      for (const { manifest } of origin.packages) {
        const members = this.byName.get(nameKey(manifest.name)) ?? [];
        this.byName.set(nameKey(manifest.name), members);
        members.push({ manifest, origin });
      }
    }
    for (const members of this.byName.values())
      members.sort((a, b) => compareVersions(b.manifest.version, a.manifest.version));
  }

  /** Names the package's commit, after any others that hold a dependency or test package that this commit lacks. */
  fragmentOf(manifest: PackageManifest, origin: CommitPackages): string {
    const [only, ...more] = parseRefFilters(this.fragment);
    if (this.fragment && only?.commit && more.length === 0) return this.fragment;
    if (this.commits.length === 1) return filterFor(origin.selected);

    const needed = new Map([[manifest, origin]]);
    for (const [dependent, place] of needed) {
      const dependencies = dependent.depends.flatMap((each) => each.alternatives.flatMap((one) => one.dependencies));
      for (const dependency of [...dependencies, ...dependent.tests]) {
        const fitting = this.fitting(dependency, dependent);
        const member = fitting.find((each) => each.origin === place) ?? fitting[0];
        if (member) needed.set(member.manifest, member.origin);
      }
    }
    return [...new Set(needed.values())]
      .reverse()
      .map(({ selected }) => filterFor(selected))
      .join();
  }

  private fitting({ name, constraint }: Dependency, dependent: PackageManifest): Member[] {
    const members = this.byName.get(nameKey(name)) ?? [];
    if (!constraint || members.length === 0) return members;
    const complete = completeConstraint(constraint, dependent.version);
    return members.filter(({ manifest }) => satisfies(manifest.version, complete));
  }
}

/**
 * Where a server gives only the commits that references point to, bpkg looks for `COMMIT` in the history of all
 * branches, and for `NAME@COMMIT` in that of `NAME`, which must still exist. So the name helps only for a reference
 * such as a pull request's, whose commits are on no branch.
 */
function filterFor({ commit, label }: Selected): string {
  return /^(?!heads\/|tags\/)[\w.-]+\/[\w./-]+$/.test(label) ? `/${label}@${commit}` : commit;
}
