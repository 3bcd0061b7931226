import { nameKey } from "../../build2/name.js";
import { splitWords, unquote, withoutComments } from "../../build2/protocol/words.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { type FetchedPackage, reachableFrom, specificationOf } from "../packages/source.js";
import {
  type ArgumentList,
  formatPackage,
  isForInstallation,
  isVariable,
  type NamedPackage,
  parseArgumentList,
  perConfiguration,
} from "./argument-list.js";
import type { Recipe, Step } from "./recipe.js";

// A target configuration and a package configuration are lists of words. One that starts with `STEP:` is for that
// step and those below it (`bpkg.test` covers `bpkg.test.separate`); `+STEP:` and `-STEP:` turn steps on and off.

export interface Configuration {
  readonly targetConfig: readonly string[];
  readonly packageConfig: readonly string[];
}

interface PrefixedWord {
  readonly text: string;
  readonly sign: string;
  readonly prefix: string;
  readonly word: string;
}

const PREFIXED = /^([+-]?)([a-z][a-z\d-]*(?:\.[a-z][a-z\d-]*)*):(.*)$/s;
const BBOT_TOOLS = ["b", "bpkg", "bbot"];
/** Maps a step to the other ids that upstream's agent, bbot, has for it, which manifests and buildtabs may use. */
const BBOT_IDS: Readonly<Record<string, readonly string[]>> = {
  "bpkg.create": ["b.create", "bpkg.target.create"],
  "bpkg.configure.build": ["bpkg.global.configure.build", "bpkg.target.configure.build"],
};

/** Splits a configuration into words, removing quotes and comment lines. */
export function wordsOf(text: string): string[] {
  try {
    return splitWords(withoutComments(text)).map(unquote);
  } catch (error) {
    throw new UserError(`${messageOf(error)}: ${text}`);
  }
}

export const covers = (prefix: string, id: string): boolean => id === prefix || id.startsWith(`${prefix}.`);

/** Separates the words with a `STEP:` prefix. A prefix without a dot must be a known tool, to exclude `sys:libz`. */
function splitByPrefix(words: readonly string[], recipe: Recipe): { prefixed: PrefixedWord[]; plain: string[] } {
  const isPrefix = (text: string): boolean =>
    text.includes(".") || BBOT_TOOLS.includes(text) || recipe.step.some(({ id }) => covers(text, id));
  const prefixed: PrefixedWord[] = [];
  const plain: string[] = [];
  for (const text of words) {
    const [, sign = "", prefix, word = ""] = PREFIXED.exec(text) ?? [];
    if (prefix !== undefined && isPrefix(prefix)) prefixed.push({ text, sign, prefix, word });
    else plain.push(text);
  }
  return { prefixed, plain };
}

function isFor({ id }: Step, { prefix, word }: PrefixedWord): boolean {
  if (covers(prefix, id)) return true;
  // A bpkg step takes variables that are addressed to `b`, which it passes on, but not `b`'s options.
  if (covers("b", prefix) && !isVariable(word)) return false;
  return (BBOT_IDS[id] ?? []).some((other) => covers(prefix, other));
}

const isOverride = (variable: string): boolean => variable.startsWith("!");
const isSame = (named: NamedPackage, source: FetchedPackage): boolean =>
  !named.isSystem && nameKey(named.name) === nameKey(source.name);

/** The packages that a package configuration names, as in `?libz/1.3.1` or `"?libz ^1.3.0"`. */
export function namedPackages({ packageConfig }: Configuration, recipe: Recipe): NamedPackage[] {
  const { packages } = parseArgumentList(splitByPrefix(packageConfig, recipe).plain);
  return packages.flatMap(perConfiguration).filter((named) => !isForInstallation(named));
}

/** Distributes the words of a build's target and package configurations among its steps and packages. */
export class StepArguments {
  /** The package configuration's `!NAME=VALUE` words, which every build2 process is to see. */
  readonly overrides: readonly string[];
  private readonly target: { prefixed: PrefixedWord[]; plain: string[] };
  private readonly packagePrefixed: readonly PrefixedWord[];
  private readonly list: ArgumentList;
  private readonly named: readonly NamedPackage[];

  constructor(
    configuration: Configuration,
    private readonly recipe: Recipe,
    private readonly root: FetchedPackage,
  ) {
    const { prefixed, plain } = splitByPrefix(configuration.packageConfig, recipe);
    this.target = splitByPrefix(configuration.targetConfig, recipe);
    this.packagePrefixed = prefixed;
    this.list = parseArgumentList(plain);
    this.named = namedPackages(configuration, recipe);
    this.overrides = this.list.variables.filter(isOverride);
  }

  isEnabled(step: Step, source: FetchedPackage): boolean {
    const sign = this.addressedTo(step, source).findLast(({ sign }) => sign !== "")?.sign;
    return sign === undefined ? step.enabled : sign === "+";
  }

  /** Returns the arguments that a step's script gets as `"$@"`. */
  of(step: Step, source: FetchedPackage): string[] {
    const own = this.addressedTo(step, source).flatMap(({ word }) => (word === "" ? [] : [word]));
    const words = step.arguments.flatMap((kind) => {
      if (kind === "package-spec") return this.packageSpec(source, own);
      return kind === "target-config" ? this.target.plain : this.groupOf(source).filter(isVariable);
    });
    return step.arguments.includes("package-spec") ? words : [...words, ...own];
  }

  /** Lists the test packages that the step's arguments do not name already, since bpkg refuses a repeated package. */
  testsFor(step: Step, source: FetchedPackage): FetchedPackage[] {
    if (!step.arguments.includes("package-spec")) return source.tests;
    return source.tests.filter((test) => !this.named.some((named) => isSame(named, test)));
  }

  /** Returns notes for the build's log about configuration words that appear in no step's command. */
  notes(): string[] {
    const steps = this.recipe.step.filter((step) => this.isEnabled(step, this.root));
    const takes = (kind: Step["arguments"][number]): boolean => steps.some((step) => step.arguments.includes(kind));
    const leftOut = (words: readonly string[], reason: string): string[] =>
      words.length > 0 ? [`${words.join(" ")} is left out: the ${this.recipe.name} recipe ${reason}`] : [];
    const forInstallation = this.list.packages.flatMap(perConfiguration).filter(isForInstallation);
    const unclaimed = takes("package-spec") ? [] : this.unclaimed(takes("package-variables"));
    return [
      ...this.overrides.map((override) => `every step has ${override} in BUILD2_VAR_OVR`),
      ...[...this.target.prefixed, ...this.packagePrefixed].flatMap((prefixed) => {
        const { text, sign, prefix } = prefixed;
        if ((sign === "-" ? this.recipe.step : steps).some((step) => isFor(step, prefixed))) return [];
        const isHook = /\.(pre|post)$/.test(prefix);
        return leftOut([text], isHook ? `does not run the hook ${prefix}` : "runs no step that takes it");
      }),
      ...forInstallation.flatMap((named) => leftOut(formatPackage(named), "does not test the installation")),
      ...leftOut(takes("target-config") ? [] : this.target.plain, "runs no step that takes a target configuration"),
      ...leftOut(unclaimed, "runs no step that takes it"),
    ];
  }

  /** Lists the unprefixed words of the package configuration that are ignored if no step takes `package-spec`. */
  private unclaimed(takesVariables: boolean): string[] {
    const built = this.recipe.dependencies === "installed" ? reachableFrom(this.root) : [this.root];
    const packages = this.named.flatMap((named) => {
      const isBuilt = built.some((source) => isSame(named, source));
      const group = named.group.filter((word) => !(isBuilt && takesVariables && isVariable(word)));
      const isMet = isBuilt || (named.isSystem && this.recipe.dependencies === "installed");
      return isMet && group.length === 0 ? [] : formatPackage({ ...named, group });
    });
    const variables = takesVariables ? [] : this.list.variables.filter((word) => !isOverride(word));
    return [...this.list.options, ...variables, ...packages];
  }

  private addressedTo(step: Step, source: FetchedPackage): PrefixedWord[] {
    const words = [...this.target.prefixed, ...(source === this.root ? this.packagePrefixed : [])];
    return words.filter((word) => isFor(step, word));
  }

  /** Returns one package's options and variables. Variables outside any group belong to the package being built. */
  private groupOf(source: FetchedPackage): string[] {
    const loose = source === this.root ? this.list.variables.filter((word) => !isOverride(word)) : [];
    return [...loose, ...this.named.filter((named) => isSame(named, source)).flatMap(({ group }) => group)];
  }

  /** Returns the arguments of `bpkg build`, in the order that it requires. */
  private packageSpec(source: FetchedPackage, ownWords: readonly string[]): string[] {
    const own = parseArgumentList(ownWords);
    const isRoot = source === this.root;
    const tests = source.tests.filter((test) => this.named.some((named) => isSame(named, test)));
    const built = [source, ...tests];
    const packages = [
      ...built.map((each) => ({ word: specificationOf(each), group: this.groupOf(each) })),
      ...(isRoot ? this.named.filter((named) => !built.some((each) => isSame(named, each))) : []),
      ...own.packages,
    ];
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
