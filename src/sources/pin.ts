import { completeConstraint, satisfies } from "../build2/constraint.js";
import { nameKey } from "../build2/name.js";
import type { Dependency, PackageManifest } from "../build2/package/model.js";
import { parseRefFilters } from "../build2/ref-filter.js";
import { compareVersions } from "../build2/version.js";
import type { SelectedCommit } from "./git/references.js";

/** The packages that were read from one commit. */
interface CommitPackages {
  readonly selected: SelectedCommit;
  readonly packages: readonly { readonly manifest: PackageManifest }[];
}

interface PackageInCommit {
  readonly manifest: PackageManifest;
  readonly origin: CommitPackages;
}

/** Makes git URL fragments that select a package's exact commit, even if branches and tags move afterwards. */
export class Pins {
  /** The versions of each package, sorted newest first by version and then by commit. */
  private readonly byName = new Map<string, PackageInCommit[]>();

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

  /** Makes a fragment with the package's commit, preceded by any commits that hold other packages which it needs. */
  fragmentOf(manifest: PackageManifest, origin: CommitPackages): string {
    const [only, ...more] = parseRefFilters(this.fragment);
    if (this.fragment && only?.commit && more.length === 0) return this.fragment;
    if (this.commits.length === 1) return filterFor(origin.selected);

    const needed = new Map([[manifest, origin]]);
    for (const member of this.namedByConfigs(manifest)) needed.set(member.manifest, member.origin);
    for (const [dependent, place] of needed) {
      const dependencies = dependent.depends.flatMap((each) => each.alternatives.flatMap((one) => one.dependencies));
      for (const dependency of [...dependencies, ...dependent.constrains, ...dependent.tests]) {
        const satisfying = this.satisfying(dependency, dependent);
        const member = satisfying.find((each) => each.origin === place) ?? satisfying[0];
        if (member) needed.set(member.manifest, member.origin);
      }
    }
    return [...new Set(needed.values())]
      .reverse()
      .map(({ selected }) => filterFor(selected))
      .join();
  }

  /** A build configuration can ask for any version of another package, as in `?libz/1.2.0`, so all are offered. */
  private namedByConfigs({ name, configs }: PackageManifest): PackageInCommit[] {
    const words = configs.flatMap((config) => config.arguments.match(/(?<![\w.+-])[\w.+-]+/g) ?? []);
    const others = new Set(words.map(nameKey).filter((key) => key !== nameKey(name)));
    return [...others].flatMap((key) => this.byName.get(key) ?? []);
  }

  private satisfying({ name, constraint }: Dependency, dependent: PackageManifest): PackageInCommit[] {
    const members = this.byName.get(nameKey(name)) ?? [];
    if (!constraint || members.length === 0) return members;
    const complete = completeConstraint(constraint, dependent.version);
    return members.filter(({ manifest }) => satisfies(manifest.version, complete));
  }
}

/**
 * Formats a commit as a bpkg filter. If a server only serves commits that references name, bpkg looks for `COMMIT` in
 * all branches, but for `NAME@COMMIT` in `NAME`, which must still exist. So the name is added only for references such
 * as a pull request's, whose commits are on no branch.
 */
function filterFor({ commit, label }: SelectedCommit): string {
  return /^(?!heads\/|tags\/)[\w.-]+\/[\w./-]+$/.test(label) ? `/${label}@${commit}` : commit;
}
