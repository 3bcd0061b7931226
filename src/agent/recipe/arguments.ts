import { parseConstraint } from "../../bpkg/constraint.js";
import { ifValid } from "../../bpkg/error.js";
import type { Dependency } from "../../bpkg/package/model.js";
import { splitWords, unquote } from "../../builds/protocol/words.js";
import { messageOf } from "../../errors/inspect.js";
import { UserError } from "../../errors/user-error.js";
import type { Step } from "./recipe.js";

// A target configuration and a package configuration are lists of words. One that starts with `STEP:` is for that
// step and those below it (`bpkg.test` covers `bpkg.test.separate`); `+STEP:` and `-STEP:` turn steps on and off.

export interface Configuration {
  readonly targetConfig: readonly string[];
  readonly packageConfig: readonly string[];
}

const PREFIXED = /^([+-]?)([a-z][a-z\d-]*(?:\.[a-z][a-z\d-]*)+):(.*)$/s;

/** The words of a configuration, without their quotes. */
export function wordsOf(text: string): string[] {
  try {
    return splitWords(text).map(unquote);
  } catch (error) {
    throw new UserError(`${messageOf(error)}: ${text}`);
  }
}

export const covers = (prefix: string, id: string): boolean => id === prefix || id.startsWith(`${prefix}.`);

const unprefixed = (words: readonly string[]): string[] => words.filter((word) => !PREFIXED.test(word));

function addressedTo(step: Step, { targetConfig, packageConfig }: Configuration): { sign: string; word: string }[] {
  return [...targetConfig, ...packageConfig].flatMap((text) => {
    const [, sign = "", prefix, word = ""] = PREFIXED.exec(text) ?? [];
    return prefix !== undefined && covers(prefix, step.id) ? [{ sign, word }] : [];
  });
}

export function isEnabled(step: Step, configuration: Configuration): boolean {
  const sign = addressedTo(step, configuration).findLast(({ sign }) => sign !== "")?.sign;
  return sign === undefined ? step.enabled : sign === "+";
}

/** Tells the variables of the package itself from options and from the other packages that it names. */
function partition(packageConfig: readonly string[]): { variables: string[]; others: string[] } {
  const variables: string[] = [];
  const others: string[] = [];
  let inGroup = false;
  for (const word of unprefixed(packageConfig)) {
    if (word === "{" || word === "+{") inGroup = true;
    (!inGroup && /^[!\w][\w.]*\+?=/.test(word) ? variables : others).push(word);
    if (word === "}" || word === "}+") inGroup = false;
  }
  return { variables, others };
}

/** The packages that a package configuration asks for, as in `?libz/1.3.1` or `"?libz ^1.3.0"`. */
export function namedPackages(packageConfig: readonly string[]): Dependency[] {
  return partition(packageConfig).others.flatMap((word) => {
    const [, name, version, range] = /^\??([A-Za-z][\w+.-]*)(?:\/(\S+)|\s*((?:==|[<>~^[(]).*))?$/.exec(word) ?? [];
    const text = version === undefined ? range : `== ${version}`;
    return name ? [{ name, constraint: text === undefined ? undefined : ifValid(() => parseConstraint(text)) }] : [];
  });
}

/** What a step's script gets as `"$@"`. `specification` is the package's `NAME/VERSION`. */
export function argumentsOf(step: Step, configuration: Configuration, specification: string): string[] {
  const { variables, others } = partition(configuration.packageConfig);
  const kinds = {
    "target-config": unprefixed(configuration.targetConfig),
    "package-variables": variables,
    "package-spec": [...(variables.length > 0 ? ["{", ...variables, "}+"] : []), specification, ...others],
  };
  const own = addressedTo(step, configuration).flatMap(({ word }) => (word === "" ? [] : [word]));
  return [...step.arguments.flatMap((kind) => kinds[kind]), ...own];
}
