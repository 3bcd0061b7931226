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

export const formatPackage = ({ word, group }: Pick<NamedPackage, "word" | "group">): string[] =>
  group.length > 0 ? ["{", ...group, "}+", word] : [word];

const UUID_OPTION = "--config-uuid=";
/** Upstream's agent, bbot, numbers its build configurations, and manifests refer to them. This is the package's own. */
const MAIN_CONFIGURATION = "--config-uuid=00000000-0000-0000-0000-000000000001";
/** Matches the configurations in which bbot installs a package and tests the installation. */
const INSTALLATION_CONFIGURATION = /^--config-uuid=00000000-0000-0000-0000-00000000000[4-7]$/;

/** Splits a package into one entry for each `--config-uuid` in its group. The main configuration's is dropped. */
export function perConfiguration(named: NamedPackage): NamedPackage[] {
  const group = named.group.flatMap((word, index, words) => {
    if (word === "--config-uuid") return [];
    return words[index - 1] === "--config-uuid" ? UUID_OPTION + word : word;
  });
  const options = group.filter((word) => word.startsWith(UUID_OPTION));
  const others = group.filter((word) => !options.includes(word));
  if (options.length === 0) return [named];
  return options.map((option) => ({ ...named, group: option === MAIN_CONFIGURATION ? others : [option, ...others] }));
}

export const isForInstallation = ({ group }: NamedPackage): boolean =>
  group.some((word) => INSTALLATION_CONFIGURATION.test(word));
