import { type Exclusion, exclusionFrom } from "../../build2/build-selection.js";
import { parseClassExpression, withBaseClasses } from "../../build2/class-expression.js";
import { fitsSession } from "../../build2/protocol/session.js";
import { isStub, parseVersion } from "../../build2/version.js";
import { sha256 } from "../../fsops/sha256.js";
import type { Buildtab, TargetConfig } from "../buildtab.js";
import type { AuxiliarySpec, ConfigSpec, PackageSpec, TestSpec } from "../package-spec.js";
import type { TestRelations } from "./test-relations.js";

const MAX_CACHED_RULES = 1000;

/** One package configuration in one target configuration. */
export interface ConfigPair {
  readonly packageConfig: ConfigSpec;
  readonly targetConfig: TargetConfig;
  /** The reason why this pair is not built, if it is not. */
  readonly excluded: string | undefined;
}

/** The test packages and auxiliary machines that a task needs besides the package itself. */
interface TestsAndAuxiliaries {
  readonly tests: readonly TestSpec[];
  readonly auxiliaries: readonly AuxiliarySpec[];
}

/** Words an exclusion for users: the first sentence of the rule's comment, then the rule in parentheses. */
function describe({ rule, comment }: Exclusion): string {
  const sentence = (comment.split(/\.(?:\s|$)/)[0] ?? "").replace(/^[A-Z](?=[a-z]*(\s|$))/, (c) => c.toLowerCase());
  return sentence ? `${sentence} (${rule})` : rule;
}

function whyNeverBuilt(spec: PackageSpec, relations: TestRelations): string | undefined {
  if (isStub(parseVersion(spec.version))) return "a stub is never built";
  const owner = relations.ownerOf(spec);
  return owner && `built as a part of ${owner.name}`;
}

/** Excludes a build whose names cannot form a session id, because no agent could send its result. */
function whyUnnameable({ name, version }: PackageSpec, config: ConfigSpec): string | undefined {
  const fits = [name, version, config.name].every(fitsSession);
  return fits ? undefined : "its name, version and configuration must each fit in one part of a path";
}

/** Decides what is built where, from packages' rules and the buildtab. */
export class BuildSelector {
  /** A hash of the parts of the buildtab that decide what is built. */
  readonly digest: string;
  /** Caches the exclusions of each set of rules, because most packages have the same rules. */
  private readonly decided = new Map<string, ReadonlyMap<TargetConfig, string | undefined>>();

  constructor(readonly buildtab: Buildtab) {
    const lines = buildtab.configs.map((config) => [config.target, config.name, ...[...this.classesOf(config)].sort()]);
    this.digest = sha256(JSON.stringify(lines.sort())).slice(0, 32);
  }

  configPairsOf(spec: PackageSpec, relations: TestRelations): ConfigPair[] {
    const never = whyNeverBuilt(spec, relations);
    return spec.configs.flatMap((packageConfig) =>
      [...this.exclusions(packageConfig, "default")].map(([targetConfig, excluded]) => ({
        packageConfig,
        targetConfig,
        excluded: never ?? whyUnnameable(spec, packageConfig) ?? excluded,
      })),
    );
  }

  /** A test package that cannot be found is kept, so that the build fails instead of silently skipping the tests. */
  testsAndAuxiliariesOf(
    spec: PackageSpec,
    pair: Omit<ConfigPair, "excluded">,
    relations: TestRelations,
  ): TestsAndAuxiliaries {
    const auxiliaries = [...pair.packageConfig.auxiliaries];
    const tests = spec.tests.filter((test) => {
      const configs = relations.resolve(test)?.configs ?? [];
      const config = configs.find(({ name }) => name === pair.packageConfig.name) ?? configs[0];
      if (config && this.exclusions(config, "all").get(pair.targetConfig) !== undefined) return false;
      auxiliaries.push(...(config?.auxiliaries ?? []));
      return true;
    });
    return { tests, auxiliaries };
  }

  private classesOf(config: TargetConfig): ReadonlySet<string> {
    return withBaseClasses(config.classes, this.buildtab.bases);
  }

  private exclusions(config: ConfigSpec, startClass: string): ReadonlyMap<TargetConfig, string | undefined> {
    const key = JSON.stringify([startClass, config.builds, config.constraints]);
    const known = this.decided.get(key);
    if (known) return known;

    const builds = config.builds.map(({ text, comment }) => parseClassExpression(text, comment));
    const rules = { builds, constraints: config.constraints };
    const exclusions = new Map<TargetConfig, string | undefined>();
    for (const line of this.buildtab.configs) {
      const exclusion = exclusionFrom(rules, { ...line, classes: this.classesOf(line) }, startClass);
      exclusions.set(line, exclusion && describe(exclusion));
    }
    if (this.decided.size >= MAX_CACHED_RULES) this.decided.clear();
    this.decided.set(key, exclusions);
    return exclusions;
  }
}
