import { parseConstraint } from "../../build2/constraint.js";
import { ifValid } from "../../build2/error.js";
import type { Dependency } from "../../build2/package/model.js";
import { UserError } from "../../platform/errors/user-error.js";

// This file parses arguments written as for `bpkg build` into options, variables, and packages with their groups, as in
// `--verbose=2 config.app.fast=true { config.libz.small=true }+ ?libz/1.3.1`.

export interface NamedPackage extends Dependency {
  /** The argument as it was written, such as `?libz/1.3.1`. */
  readonly word: string;
  /** Whether it was written with `sys:`, which means that the build environment already has it installed. */
  readonly isSystem: boolean;
  /** The options and variables that are for this package alone. */
  readonly group: readonly string[];
  /** The number of the build configuration that it is meant for, if it names one of `CONFIGURATIONS`. */
  readonly configuration?: number | undefined;
}

export interface ArgumentList {
  readonly options: string[];
  readonly variables: string[];
  readonly packages: NamedPackage[];
}

const PACKAGE = /^\??(sys:)?([A-Za-z][\w+.-]*)\s*(?:\/(\S+)|(.*))$/s;
const SEPARATORS = ["{", "+{", "}", "}+"];

/** Whether a word assigns a variable. An `=` alone does not tell, as `"?libz >= 1.3.0"` and `--jobs=2` have one. */
export const isVariable = (word: string): boolean => /^(?!-|\?|sys:)[^\s=<>]+(=|\s+\+?=(?!=))/.test(word);

/** Drops the scope `.../` from a variable. It means the package being configured, which is the default anyway. */
const withoutScope = (word: string): string => word.replace(/^\.\.\.\/(?=[^/=]+=)/, "");

function packageOf(word: string, group: readonly string[]): NamedPackage | undefined {
  const [, scheme, name, version, range] = PACKAGE.exec(word) ?? [];
  if (name === undefined || isVariable(word)) return undefined;
  const text = version === undefined ? range : `== ${version}`;
  const constraint = text ? ifValid(() => parseConstraint(text)) : undefined;
  return { word, name, constraint, isSystem: scheme !== undefined, group };
}

/** Takes the words up to the closing brace from the front of `rest`. */
function takeBraced(rest: string[]): { words: string[]; closer: string } {
  const end = rest.findIndex((word) => SEPARATORS.includes(word));
  const closer = rest[end];
  if (!closer?.startsWith("}")) {
    throw new UserError(
      `the configuration has no closing brace for { ${rest.slice(0, end < 0 ? undefined : end).join(" ")}`,
    );
  }
  return { words: rest.splice(0, end + 1).slice(0, -1), closer };
}

/** Takes one word, or several in braces, with the groups before (`{ … }+`) and after (`+{ … }`) them. */
function takeGrouped(rest: string[]): { words: string[]; group: string[] } {
  const group: string[] = [];
  let words: string[] | undefined;
  while (!words) {
    const word = rest.shift();
    if (word === undefined) throw new UserError(`the configuration names no package after { ${group.join(" ")} }+`);
    if (word === "{") {
      const braced = takeBraced(rest);
      if (braced.closer === "}+") group.push(...braced.words);
      else words = braced.words;
    } else if (SEPARATORS.includes(word)) throw new UserError(`the configuration has a ${word} out of place`);
    else words = [word];
  }
  while (rest[0] === "+{") {
    rest.shift();
    group.push(...takeBraced(rest).words);
  }
  return { words, group: group.map(withoutScope) };
}

export function parseArgumentList(list: readonly string[]): ArgumentList {
  const parsed: ArgumentList = { options: [], variables: [], packages: [] };
  const rest = [...list];
  while (rest.length > 0) {
    const { words, group } = takeGrouped(rest);
    for (const word of words) {
      const named = packageOf(word, group);
      if (named) parsed.packages.push(named);
      else if (group.length > 0) throw new UserError(`the configuration has a group for ${word}, which is no package`);
      else if (isVariable(word)) parsed.variables.push(withoutScope(word));
      else if (word !== "--") parsed.options.push(word);
    }
  }
  return parsed;
}

export type PackageArgument = Pick<NamedPackage, "word" | "group" | "configuration">;

export function formatPackage({ word, group, configuration }: PackageArgument): string[] {
  const words = configuration === undefined ? group : [uuidOption(configuration), ...group];
  return words.length > 0 ? ["{", ...words, "}+", word] : [word];
}

const UUID_OPTION = "--config-uuid=";
const BBOT_OPTION = /^--config-uuid=00000000-0000-0000-0000-00000000000([1-7])$/;

/** Upstream's agent, bbot, numbers its build configurations, and manifests refer to them by UUIDs that end so. */
export const CONFIGURATIONS = {
  target: 1,
  host: 2,
  module: 3,
  install: 4,
  installedTarget: 5,
  installedHost: 6,
  installedModule: 7,
} as const;

export const uuidOption = (number: number): string => `${UUID_OPTION}00000000-0000-0000-0000-00000000000${number}`;

/** Splits a package into one entry for each `--config-uuid` in its group. bbot's UUIDs become `configuration`. */
export function perConfiguration(named: NamedPackage): NamedPackage[] {
  const group = named.group.flatMap((word, index, words) => {
    if (word === "--config-uuid") return [];
    return words[index - 1] === "--config-uuid" ? UUID_OPTION + word : word;
  });
  const options = group.filter((word) => word.startsWith(UUID_OPTION));
  const others = group.filter((word) => !options.includes(word));
  if (options.length === 0) return [named];
  return options.map((option) => {
    const [, digit] = BBOT_OPTION.exec(option) ?? [];
    return digit ? { ...named, group: others, configuration: Number(digit) } : { ...named, group: [option, ...others] };
  });
}

export const isForInstallation = ({ configuration = 0 }: NamedPackage): boolean =>
  configuration >= CONFIGURATIONS.install;
