import { splitWords, unquote, withoutComments } from "../../build2/protocol/words.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { expandSettings, type Settings } from "../auxiliary/settings.js";
import { type FetchedPackage, reachableFrom } from "../packages/source.js";
import {
  type ArgumentList,
  CONFIGURATIONS,
  formatPackage,
  isForInstallation,
  isVariable,
  type NamedPackage,
  parseArgumentList,
  perConfiguration,
} from "./argument-list.js";
import { isSame, placePackages } from "./placement.js";
import { type Recipe, SPEC_KINDS, type SpecKind, type Step } from "./recipe.js";
import { type PrefixedWord, splitByPrefix, wordsFor } from "./step-words.js";

export { covers } from "./step-words.js";

/** The words of a buildtab line, and those of a package configuration. */
export interface Configuration {
  readonly targetConfig: readonly string[];
  readonly packageConfig: readonly string[];
}

/** Splits a configuration into words, removing quotes and comment lines. */
export function wordsOf(text: string): string[] {
  try {
    return splitWords(withoutComments(text)).map(unquote);
  } catch (error) {
    throw new UserError(`${messageOf(error)}: ${text}`);
  }
}

const isOverride = (variable: string): boolean => variable.startsWith("!");
const specKindOf = (step: Step): SpecKind | undefined => SPEC_KINDS.find((kind) => step.arguments.includes(kind));

const packagesIn = (words: readonly string[]): NamedPackage[] =>
  parseArgumentList(words).packages.flatMap(perConfiguration);

/** The packages that a configuration names for the build, as in `?libz/1.3.1` or `bpkg.configure.build:?libz`. */
export function namedPackages({ targetConfig, packageConfig }: Configuration, recipe: Recipe): NamedPackage[] {
  const { prefixed, plain } = splitByPrefix(packageConfig, recipe);
  const all = [...splitByPrefix(targetConfig, recipe).prefixed, ...prefixed];
  const step = recipe.step.find((each) => specKindOf(each) && !each.when);
  const addressed = step ? wordsFor(step, "target", all).flatMap(({ word }) => word || []) : [];
  return [...packagesIn(plain), ...packagesIn(addressed)];
}

/** Distributes the words of a build's target and package configurations among its steps and packages. */
export class StepArguments {
  /** The package configuration's `!NAME=VALUE` words, which every build2 process is to see. */
  readonly overrides: readonly string[];
  private readonly target: { prefixed: PrefixedWord[]; plain: string[] };
  /** The prefixed words of both configurations. */
  private readonly prefixed: readonly PrefixedWord[];
  private readonly list: ArgumentList;
  private readonly named: readonly NamedPackage[];

  constructor(
    configuration: Configuration,
    private readonly recipe: Recipe,
    private readonly root: FetchedPackage,
    private readonly settings: Settings = {},
  ) {
    const { prefixed, plain } = splitByPrefix(configuration.packageConfig, recipe);
    this.target = splitByPrefix(configuration.targetConfig, recipe);
    this.prefixed = [...this.target.prefixed, ...prefixed];
    this.list = parseArgumentList(plain);
    this.named = packagesIn(plain);
    this.overrides = this.list.variables.filter(isOverride);
  }

  isEnabled(step: Step, source: FetchedPackage): boolean {
    const applies =
      step.when === "conflict" ? source.otherVersions.length > 0 : (step.when ?? source.kind) === source.kind;
    if (!applies) return false;
    const variable = step["enabled-by"];
    const sign = this.addressedTo(step, source).findLast(({ sign }) => sign !== "")?.sign;
    return sign === undefined ? step.enabled && (variable === undefined || this.sets(variable)) : sign === "+";
  }

  /** Returns the arguments that a step's script gets as `"$@"`. */
  of(step: Step, source: FetchedPackage): string[] {
    const own = this.addressedTo(step, source).flatMap(({ word }) => (word === "" ? [] : [word]));
    const words = step.arguments.flatMap((kind) => {
      if (kind === "target-config") return this.target.plain;
      if (kind !== "package-variables") return this.spec(kind, source, own);
      const variables = this.groupOf(source).filter(isVariable);
      return variables.map((word) => expandSettings(word, this.settings));
    });
    return specKindOf(step) ? words : [...words, ...own];
  }

  /** Lists the test packages that the step's arguments do not name already, since bpkg refuses a repeated package. */
  testsFor(step: Step, source: FetchedPackage): FetchedPackage[] {
    if (!step.arguments.includes("package-spec")) return source.tests;
    return source.tests.filter((test) => !this.named.some((named) => isSame(named, test)));
  }

  /** Returns notes for the build's log about configuration words that appear in no step's command. */
  notes(): string[] {
    const { recipe, root } = this;
    const steps = recipe.step.filter((step) => this.isEnabled(step, root));
    const takes = (kind: Step["arguments"][number]): boolean => steps.some((step) => step.arguments.includes(kind));
    const leftOut = (words: readonly string[], reason: string): string[] =>
      words.length > 0 ? [`${words.join(" ")} is left out: the ${recipe.name} recipe ${reason}`] : [];
    const unclaimed = takes("package-spec") || takes("linked-spec") ? [] : this.unclaimed(takes("package-variables"));
    const passed = takes("linked-spec") ? steps.flatMap((step) => this.of(step, root)) : undefined;
    const misplaced = this.named.filter(
      (named) =>
        passed &&
        [root, ...root.tests].some((each) => isSame(named, each)) &&
        named.group.some((word) => !passed.includes(word)),
    );
    const conditional = recipe.dependencies === "installed" ? root.testValues.filter(({ enable }) => enable) : [];
    return [
      ...this.overrides.map((override) => `every step has ${override} in BUILD2_VAR_OVR`),
      ...this.prefixed.flatMap((prefixed) => {
        const { text, sign, prefix } = prefixed;
        const takers = sign === "-" ? recipe.step : steps;
        if (takers.some((step) => wordsFor(step, root.kind, [prefixed]).length > 0)) return [];
        const isHook = /\.(pre|post)$/.test(prefix);
        return leftOut([text], isHook ? `does not run the hook ${prefix}` : "runs no step that takes it");
      }),
      ...this.named.filter(isForInstallation).flatMap((named) => {
        if (named.configuration !== CONFIGURATIONS.install) {
          return takes("installed-spec") ? [] : leftOut(formatPackage(named), "does not test the installation");
        }
        const isUsed = takes("standalone-spec") || (takes("linked-spec") && root.kind === "host");
        return isUsed ? [] : leftOut(formatPackage(named), "has no separate configuration to install from");
      }),
      ...misplaced.flatMap((named) => leftOut(formatPackage(named), "does not build it in that configuration")),
      ...conditional.map(({ name }) => `${name} is tested whatever its condition, which only bpkg can evaluate`),
      ...leftOut(takes("target-config") ? [] : this.target.plain, "runs no step that takes a target configuration"),
      ...leftOut(unclaimed, "runs no step that takes it"),
    ];
  }

  /** Whether the target configuration, or a word for some step, gives a variable a value. */
  private sets(variable: string): boolean {
    const words = [...this.target.plain, ...this.prefixed.map(({ word }) => word)];
    const assignment = words.findLast((word) => word.startsWith(`${variable}=`));
    return assignment !== undefined && !assignment.endsWith("=[null]");
  }

  /** Lists the unprefixed words of the package configuration that are ignored if no step takes the whole of it. */
  private unclaimed(takesVariables: boolean): string[] {
    const built = this.recipe.dependencies === "installed" ? reachableFrom(this.root) : [this.root];
    const packages = this.named.flatMap((named) => {
      if (isForInstallation(named)) return [];
      const isBuilt = built.some((source) => isSame(named, source));
      const group = named.group.filter((word) => !(isBuilt && takesVariables && isVariable(word)));
      const isMet = isBuilt || (named.isSystem && this.recipe.dependencies === "installed");
      const isPlain = group.length === 0 && (named.configuration ?? CONFIGURATIONS.target) === CONFIGURATIONS.target;
      return isMet && isPlain ? [] : formatPackage({ ...named, group });
    });
    const variables = takesVariables ? [] : this.list.variables.filter((word) => !isOverride(word));
    return [...this.list.options, ...variables, ...packages];
  }

  private addressedTo(step: Step, source: FetchedPackage): PrefixedWord[] {
    return wordsFor(step, source.kind, source === this.root ? this.prefixed : this.target.prefixed);
  }

  /** Returns one package's options and variables. Variables outside any group belong to the package being built. */
  private groupOf(source: FetchedPackage, configuration?: number): string[] {
    const loose = source === this.root ? this.list.variables.filter((word) => !isOverride(word)) : [];
    const isHere = (each: NamedPackage): boolean =>
      configuration === undefined ? !isForInstallation(each) : (each.configuration ?? configuration) === configuration;
    const named = this.named.filter((each) => isSame(each, source) && isHere(each));
    return [...loose, ...named.flatMap(({ group }) => group)];
  }

  /** Returns the arguments of `bpkg build`, in the order that it requires. */
  private spec(kind: SpecKind, source: FetchedPackage, ownWords: readonly string[]): string[] {
    const own = parseArgumentList(ownWords);
    const isRoot = source === this.root;
    const groupOf = this.groupOf.bind(this);
    const packages = [...placePackages(kind, { source, named: isRoot ? this.named : [], groupOf }), ...own.packages];
    // `--` is added only when needed, because bpkg takes no options after it and a recipe may append its own.
    const needsSeparator = own.variables.length > 0 || packages.some(({ word }) => word.includes("="));
    return [
      ...(isRoot ? this.list.options : []),
      ...own.options,
      ...own.variables,
      ...(needsSeparator ? ["--"] : []),
      ...packages.flatMap(formatPackage),
    ];
  }
}
