import { satisfies } from "../../build2/constraint.js";
import { nameKey } from "../../build2/name.js";
import { formatDependency } from "../../build2/package/dependencies.js";
import { type Alternatives, type Dependency, isToolchainName } from "../../build2/package/model.js";
import { isStub } from "../../build2/version.js";
import { UserError } from "../../platform/errors/user-error.js";
import { isForInstallation, type NamedPackage } from "../recipe/argument-list.js";
import { type Candidate, type FetchedPackage, kindOf, labelOf } from "./source.js";

export const MAX_PACKAGES = 1000;
const MAX_LISTED_VERSIONS = 10_000;

interface ClosureRequest {
  readonly root: Candidate;
  readonly tests: readonly Dependency[];
  /** The packages that the package configuration names. */
  readonly named: readonly NamedPackage[];
  /** Packages to use in place of any repository's package of the same name, such as those of a local project. */
  readonly preferred: readonly Candidate[];
  /**
   * If true, the agent picks one alternative and one version of each dependency. If false, it fetches the best match
   * for every constraint of every alternative, and leaves the choice to bpkg, which can evaluate conditions. If those
   * matches conflict, it also lists the other versions.
   */
  readonly decide: boolean;
}

/** A limit on the version of a package, which does not itself make the package needed. */
interface Limit extends Dependency {
  /** The package or configuration that sets the limit, for error messages. */
  readonly origin: string;
  /** Whether the limit has a condition. The agent cannot evaluate that, so it meets such a limit only if it can. */
  readonly isConditional: boolean;
}

const fits = ({ manifest: { version } }: Candidate, { constraint }: Dependency): boolean =>
  !constraint || isStub(version) || satisfies(version, constraint);
const isNamed = ({ manifest }: Candidate, name: string): boolean => nameKey(manifest.name) === nameKey(name);
const meeting = (candidates: readonly Candidate[], constraints: readonly Dependency[]): Candidate[] =>
  candidates.filter((candidate) => constraints.every((constraint) => fits(candidate, constraint)));

const dependenciesIn = ({ alternatives, buildtime }: Alternatives): Dependency[][] =>
  alternatives.map(({ dependencies }) => dependencies.filter(({ name }) => !(buildtime && isToolchainName(name))));
const allDependenciesOf = ({ manifest }: Candidate): Dependency[] => manifest.depends.flatMap(dependenciesIn).flat();

class PackageResolver {
  readonly edges = new Map<Candidate, Candidate[]>();
  tests: Candidate[] = [];
  /** All constraints seen so far on each package. They are kept from one walk of the dependencies to the next. */
  private readonly demands = new Map<string, Dependency[]>();
  private readonly picks = new Map<string, Candidate>();
  /** The version limits, keyed by the value that sets each. They are also kept between walks. */
  private readonly limits = new Map<Dependency, Limit>();
  private isSettled = false;

  constructor(private readonly request: ClosureRequest) {
    for (const each of request.named) {
      if (!each.constraint || each.isSystem || isForInstallation(each)) continue;
      this.limits.set(each, { ...each, origin: "the package configuration", isConditional: false });
    }
  }

  /**
   * Walks the dependencies until no constraint overturns an earlier pick. It ends because constraints only accumulate.
   */
  async settle(): Promise<void> {
    while (!this.isSettled) {
      this.isSettled = true;
      this.edges.clear();
      this.picks.clear();
      await this.walk();
      if (this.isSettled) this.addLimits();
    }
  }

  /** Whether some constraint rules out a version that was picked for another, so that bpkg may want an older one. */
  hasConflict(): boolean {
    const picks = [...this.edges.keys()];
    const constraints = [...picks.flatMap(allDependenciesOf), ...this.limits.values()];
    return constraints.some((each) => picks.some((pick) => isNamed(pick, each.name) && !fits(pick, each)));
  }

  /** Lists the picks, and every version that they or any other listed version may depend on. */
  async allVersions(problems: Set<string>): Promise<Set<Candidate>> {
    const found = new Set(this.edges.keys());
    const asked = new Set<string>();
    for (const candidate of found) {
      for (const dependency of allDependenciesOf(candidate)) {
        // What is found depends on the dependent's repositories, which its versions nearly always share.
        const text = `${nameKey(candidate.manifest.name)} ${formatDependency(dependency)}`;
        if (asked.has(text)) continue;
        try {
          for (const match of await this.matches(candidate, dependency)) found.add(match);
          asked.add(text);
        } catch (error) {
          // An old version may name a repository that is gone. That matters only if bpkg chooses it, and then says so.
          if (!(error instanceof UserError)) throw error;
          problems.add(error.message);
        }
      }
      if (found.size > MAX_LISTED_VERSIONS) {
        const label = labelOf(this.request.root);
        throw new UserError(`the dependencies of ${label} conflict, and have over ${MAX_LISTED_VERSIONS} versions`);
      }
    }
    return found;
  }

  private async walk(): Promise<void> {
    const { root, tests, named, decide } = this.request;
    this.tests = await this.pickAll(root, tests, true);
    const extras = named
      .filter(({ name }) => ![root, ...this.tests].some((candidate) => isNamed(candidate, name)))
      // bpkg needs a system package's manifest unless it is told the version.
      .filter(({ isSystem, constraint }) => !isSystem || !constraint)
      .filter((each) => !this.isProvided(each.name) && !(decide && isForInstallation(each)));
    const requested = await this.pickAll(root, extras, false);
    const pending = new Set([root, ...this.tests, ...requested]);
    for (const candidate of pending) {
      if (pending.size > MAX_PACKAGES) throw new UserError(`${labelOf(root)} needs over ${MAX_PACKAGES} packages`);
      const dependencies = candidate === root ? [...requested] : [];
      for (const value of candidate.manifest.depends) dependencies.push(...(await this.resolve(candidate, value)));
      this.edges.set(candidate, dependencies);
      for (const dependency of dependencies) pending.add(dependency);
    }
  }

  /**
   * Adds the limits from `constrains` values. One applies only if its declarer depends on that package, even
   * indirectly.
   */
  private addLimits(): void {
    for (const declarer of this.edges.keys()) {
      for (const each of declarer.manifest.constrains) {
        if (this.limits.has(each) || !this.dependsOn(declarer, each.name)) continue;
        this.limits.set(each, { ...each, origin: labelOf(declarer), isConditional: each.enable !== undefined });
        this.isSettled = false;
      }
    }
  }

  private dependsOn(dependent: Candidate, name: string): boolean {
    const tree = new Set(this.edges.get(dependent));
    if (this.tests.includes(dependent)) tree.add(this.request.root);
    for (const candidate of tree) for (const dependency of this.edges.get(candidate) ?? []) tree.add(dependency);
    return [...tree].some((candidate) => isNamed(candidate, name));
  }

  private limitsOn({ name }: Dependency): { all: Limit[]; firm: Limit[] } {
    const all = [...this.limits.values()].filter((limit) => nameKey(limit.name) === nameKey(name));
    return { all, firm: all.filter(({ isConditional }) => !isConditional) };
  }

  /** Whether the build environment is to provide the package, so that the agent must not build it. */
  private isProvided(name: string): boolean {
    const { decide, named } = this.request;
    const isSystem = (each: NamedPackage): boolean => each.isSystem && !isForInstallation(each);
    return decide && named.some((each) => isSystem(each) && nameKey(each.name) === nameKey(name));
  }

  private async resolve(dependent: Candidate, value: Alternatives): Promise<Candidate[]> {
    const groups = dependenciesIn(value).map((group) => group.filter(({ name }) => !this.isProvided(name)));
    if (!this.request.decide) return this.pickAll(dependent, groups.flat(), false);
    for (const group of groups) {
      const matches = await Promise.all(group.map((dependency) => this.matches(dependent, dependency)));
      if (matches.every(({ length }) => length > 0)) return this.pickAll(dependent, group, true);
    }
    if (value.alternatives.some(({ enable }) => enable !== undefined)) return [];
    throw this.unavailable(dependent, groups.flat(), " or ");
  }

  private async matches(dependent: Candidate, dependency: Dependency): Promise<Candidate[]> {
    const { root, preferred } = this.request;
    const own = [root, ...preferred].find((candidate) => isNamed(candidate, dependency.name));
    return (own ? [own] : await dependent.lookUp(dependency.name)).filter((candidate) => fits(candidate, dependency));
  }

  private async pickAll(dependent: Candidate, wanted: readonly Dependency[], isNeeded: boolean): Promise<Candidate[]> {
    const picked: Candidate[] = [];
    for (const dependency of wanted) {
      const matches = await this.matches(dependent, dependency);
      if (matches.length === 0) {
        if (isNeeded) throw this.unavailable(dependent, [dependency], "");
      } else if (this.request.decide) picked.push(this.agree(dependent, dependency, matches));
      else picked.push(...this.offer(dependency, matches));
    }
    return picked;
  }

  /** Picks the versions that bpkg might choose. If the limits conflict, it is left to bpkg to report that. */
  private offer(dependency: Dependency, matches: readonly Candidate[]): Set<Candidate> {
    const { all, firm } = this.limitsOn(dependency);
    const allowed = meeting(matches, firm);
    const pool = allowed.length > 0 ? allowed : matches;
    return new Set([...pool.slice(0, 1), ...all.flatMap((limit) => meeting(pool, [limit]).slice(0, 1))]);
  }

  /** Picks the one version of a package that satisfies every dependent seen so far. */
  private agree(dependent: Candidate, dependency: Dependency, matches: readonly Candidate[]): Candidate {
    const key = nameKey(dependency.name);
    const earlier = this.picks.get(key);
    const demands = this.demands.get(key) ?? [];
    if (!demands.includes(dependency)) this.demands.set(key, [...demands, dependency]);
    if (earlier && fits(earlier, dependency)) return earlier;
    const agreed = meeting(matches, demands);
    if (agreed.length === 0) throw this.unavailable(dependent, [dependency, ...demands], " together with ");
    const { all, firm } = this.limitsOn(dependency);
    const pick = meeting(agreed, all)[0] ?? meeting(agreed, firm)[0];
    if (!pick) {
      const limits = firm.map((limit) => `${limit.origin} allows only ${formatDependency(limit)}`).join(" and ");
      const { message } = this.unavailable(dependent, [dependency, ...demands], " together with ");
      throw new UserError(`${message} in a version that is allowed: ${limits}`);
    }
    if (earlier) this.isSettled = false;
    this.picks.set(key, pick);
    return pick;
  }

  private unavailable(dependent: Candidate, wanted: readonly Dependency[], joint: string): UserError {
    const what = [...new Set(wanted.map(formatDependency))].join(joint);
    return new UserError(`${labelOf(dependent)} needs ${what}, which none of its repositories has`);
  }
}

/** Fetches a package with all that it may need. */
export async function fetchClosure(request: ClosureRequest): Promise<FetchedPackage> {
  const resolver = new PackageResolver(request);
  await resolver.settle();

  // Two repositories may offer one version. It is taken from the first.
  const sources = new Map<string, FetchedPackage>();
  const sourceOf = async (candidate: Candidate): Promise<FetchedPackage> => {
    const key = nameKey(labelOf(candidate));
    const known = sources.get(key);
    if (known) return known;
    const { name, version } = candidate.manifest;
    const source: FetchedPackage = {
      ...(await candidate.place()),
      name,
      version: version.text,
      kind: kindOf(candidate.manifest),
      dependencies: [],
      tests: [],
      testValues: candidate.manifest.tests,
      otherVersions: [],
      listingProblems: new Set(),
    };
    sources.set(key, source);
    for (const dependency of resolver.edges.get(candidate) ?? []) source.dependencies.push(await sourceOf(dependency));
    return source;
  };
  const root = await sourceOf(request.root);
  for (const test of resolver.tests) root.tests.push(await sourceOf(test));
  if (request.decide || !resolver.hasConflict()) return root;

  const listed = new Set(sources.keys());
  for (const candidate of await resolver.allVersions(root.listingProblems)) {
    const key = nameKey(labelOf(candidate));
    if (!listed.has(key)) root.otherVersions.push({ manifest: candidate.manifest, fetch: () => sourceOf(candidate) });
    listed.add(key);
  }
  return root;
}
