import { satisfies } from "../../bpkg/constraint.js";
import { nameKey } from "../../bpkg/name.js";
import { formatDependency } from "../../bpkg/package/dependencies.js";
import { type Alternatives, type Dependency, isToolchainName } from "../../bpkg/package/model.js";
import { isStub } from "../../bpkg/version.js";
import { UserError } from "../../errors/user-error.js";
import type { Candidate, Source } from "./source.js";

const MAX_PACKAGES = 1000;

export interface ClosureRequest {
  readonly root: Candidate;
  readonly tests: readonly Dependency[];
  /** What the package configuration asks for besides. */
  readonly extras: readonly Dependency[];
  /** Packages that stand in for every other of their name. */
  readonly preferred: readonly Candidate[];
  /**
   * True picks one version of one alternative. False leaves that to the build, which alone can evaluate conditions:
   * it gets the best match of every constraint in every alternative.
   */
  readonly decide: boolean;
}

const fits = ({ manifest: { version } }: Candidate, { constraint }: Dependency): boolean =>
  !constraint || isStub(version) || satisfies(version, constraint);
const labelOf = ({ manifest }: Candidate): string => `${manifest.name}/${manifest.version.text}`;

class Selection {
  readonly edges = new Map<Candidate, Candidate[]>();
  tests: Candidate[] = [];
  /** The constraints that one version must meet together. They outlast a walk. */
  private readonly demands = new Map<string, Dependency[]>();
  private readonly picks = new Map<string, Candidate>();
  private isSettled = false;

  constructor(private readonly request: ClosureRequest) {}

  /** Walks again whenever a later constraint overturns an earlier pick. Constraints only add up, so this ends. */
  async settle(): Promise<void> {
    while (!this.isSettled) {
      this.isSettled = true;
      this.edges.clear();
      this.picks.clear();
      await this.walk();
    }
  }

  private async walk(): Promise<void> {
    const { root, tests, extras } = this.request;
    this.tests = await this.pickAll(root, tests, true);
    const asked = await this.pickAll(root, extras, false);
    const pending = new Set([root, ...this.tests, ...asked]);
    for (const candidate of pending) {
      if (pending.size > MAX_PACKAGES) throw new UserError(`${labelOf(root)} needs over ${MAX_PACKAGES} packages`);
      const dependencies = candidate === root ? [...asked] : [];
      for (const value of candidate.manifest.depends) dependencies.push(...(await this.resolve(candidate, value)));
      this.edges.set(candidate, dependencies);
      for (const dependency of dependencies) pending.add(dependency);
    }
  }

  private async resolve(dependent: Candidate, { alternatives, buildtime }: Alternatives): Promise<Candidate[]> {
    const groups = alternatives.map(({ dependencies }) =>
      dependencies.filter(({ name }) => !(buildtime && isToolchainName(name))),
    );
    if (!this.request.decide) return this.pickAll(dependent, groups.flat(), false);
    for (const group of groups) {
      const matches = await Promise.all(group.map((dependency) => this.matches(dependent, dependency)));
      if (matches.every(({ length }) => length > 0)) return this.pickAll(dependent, group, true);
    }
    if (alternatives.some(({ enable }) => enable !== undefined)) return [];
    throw this.unavailable(dependent, groups.flat(), " or ");
  }

  private async matches(dependent: Candidate, dependency: Dependency): Promise<Candidate[]> {
    const key = nameKey(dependency.name);
    const { root, preferred } = this.request;
    const own = [root, ...preferred].find(({ manifest }) => nameKey(manifest.name) === key);
    return (own ? [own] : await dependent.lookUp(dependency.name)).filter((candidate) => fits(candidate, dependency));
  }

  private async pickAll(dependent: Candidate, wanted: readonly Dependency[], isNeeded: boolean): Promise<Candidate[]> {
    const picked: Candidate[] = [];
    for (const dependency of wanted) {
      const matches = await this.matches(dependent, dependency);
      if (matches[0]) picked.push(this.request.decide ? this.agree(dependent, dependency, matches) : matches[0]);
      else if (isNeeded) throw this.unavailable(dependent, [dependency], "");
    }
    return picked;
  }

  /** The one version that serves every dependent so far. */
  private agree(dependent: Candidate, dependency: Dependency, matches: readonly Candidate[]): Candidate {
    const key = nameKey(dependency.name);
    const earlier = this.picks.get(key);
    const demands = this.demands.get(key) ?? [];
    if (!demands.includes(dependency)) this.demands.set(key, [...demands, dependency]);
    if (earlier && fits(earlier, dependency)) return earlier;
    const pick = matches.find((candidate) => demands.every((demand) => fits(candidate, demand)));
    if (!pick) throw this.unavailable(dependent, [dependency, ...demands], " together with ");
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
export async function fetchClosure(request: ClosureRequest): Promise<Source> {
  const selection = new Selection(request);
  await selection.settle();

  // Two repositories may offer one version. It is taken from the first.
  const sources = new Map<string, Source>();
  const sourceOf = async (candidate: Candidate): Promise<Source> => {
    const key = nameKey(labelOf(candidate));
    const known = sources.get(key);
    if (known) return known;
    const { name, version } = candidate.manifest;
    const source: Source = { ...(await candidate.place()), name, version: version.text, dependencies: [], tests: [] };
    sources.set(key, source);
    for (const dependency of selection.edges.get(candidate) ?? []) source.dependencies.push(await sourceOf(dependency));
    return source;
  };
  const root = await sourceOf(request.root);
  for (const test of selection.tests) root.tests.push(await sourceOf(test));
  return root;
}
