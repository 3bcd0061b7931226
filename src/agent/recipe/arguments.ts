import { UserError } from "../../errors/user-error.js";
import type { Step } from "./recipe.js";

// A target configuration and a package configuration are lists of words. One that starts with `STEP:` is for that
// step and those below it (`bpkg.test` covers `bpkg.test.separate`); `+STEP:` and `-STEP:` turn steps on and off.

export interface Configuration {
  readonly targetConfig: readonly string[];
  readonly packageConfig: readonly string[];
}

const PREFIXED = /^([+-]?)([a-z][a-z\d-]*(?:\.[a-z][a-z\d-]*)+):(.*)$/s;

/** Splits at blanks outside quotes, and takes the quotes off. */
export function splitWords(text: string): string[] {
  const words = text.match(/(?:[^\s"']|"[^"]*"|'[^']*')+|["']/g) ?? [];
  if (words.some((word) => word === '"' || word === "'")) throw new UserError(`unterminated quote in: ${text}`);
  return words.map((word) => word.replace(/"([^"]*)"|'([^']*)'/g, "$1$2"));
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

/** The words of a package configuration that name packages, such as `?libz/1.3.1`. */
export function namedPackages(packageConfig: readonly string[]): string[] {
  return partition(packageConfig).others.filter((word) => /^\??[A-Za-z]/.test(word) && !/^[\w.]+\+?=(?!=)/.test(word));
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
