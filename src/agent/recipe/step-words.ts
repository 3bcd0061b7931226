import type { PackageKind } from "../packages/source.js";
import { isVariable } from "./argument-list.js";
import type { Recipe, Step } from "./recipe.js";

// A word that starts with `STEP:` is for that step and those below it (`bpkg.configure` covers `bpkg.configure.fetch`).
// `+STEP:` and `-STEP:` turn steps on and off.

export interface PrefixedWord {
  readonly text: string;
  readonly sign: string;
  readonly prefix: string;
  readonly word: string;
}

const PREFIXED = /^([+-]?)([a-z][a-z\d-]*(?:\.[a-z][a-z\d_-]*)*):(.*)$/s;
const BBOT_TOOLS = ["b", "bpkg", "bbot"];
const INSTALLED = "bpkg.test-separate-installed";
const BUILD_IDS = ["bpkg.global.configure.build", "bpkg.target.configure.build", "bpkg.KIND.configure.build"];

/** Maps a step to the other ids that upstream's agent, bbot, has for it. `KIND` stands for the package's kind. */
const ALIASES: Readonly<Record<string, readonly string[]>> = {
  "bpkg.create": ["b.create", "bpkg.target.create"],
  "bpkg.configure.choose": ["bpkg.configure.build", ...BUILD_IDS],
  "bpkg.configure.build": BUILD_IDS,
  "bpkg.configure.install": ["bpkg.configure.build", ...BUILD_IDS],
};

/** Maps a step to the ids whose words it takes too, although turning those on or off does not affect it. */
const BORROWED: Readonly<Record<string, readonly string[]>> = {
  "bpkg.host.create": ["b.create", "bpkg.create"],
  "bpkg.module.create": ["b.create", "bpkg.create"],
  "bpkg.test-separate.test": ["bpkg.test", "bpkg.test-separate.update"],
  "b.test-installed.create": ["b.create"],
  [`${INSTALLED}.create`]: ["b.create", `${INSTALLED}.create_for_KIND`],
  [`${INSTALLED}.configure.build`]: ["bpkg.global.configure.build", `${INSTALLED}.configure.build_for_KIND`],
  [`${INSTALLED}.test`]: ["bpkg.test", `${INSTALLED}.update`],
};

export const covers = (prefix: string, id: string): boolean => id === prefix || id.startsWith(`${prefix}.`);

/** Separates the words with a `STEP:` prefix. A prefix without a dot must be a known tool, to exclude `sys:libz`. */
export function splitByPrefix(words: readonly string[], recipe: Recipe): { prefixed: PrefixedWord[]; plain: string[] } {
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

/** Picks the words that are for a step. Borrowed ones come first, so that the step's own override them. */
export function wordsFor({ id }: Step, kind: PackageKind, words: readonly PrefixedWord[]): PrefixedWord[] {
  const reaches = ({ prefix, word }: PrefixedWord, ids: readonly string[] = []): boolean =>
    // A bpkg step takes variables that are addressed to `b`, which it passes on, but not `b`'s options.
    (!covers("b", prefix) || covers("b", id) || isVariable(word)) &&
    ids.some((other) => covers(prefix, other.replace("KIND", kind)));
  const own = words.filter((word) => covers(word.prefix, id) || reaches(word, ALIASES[id]));
  const borrowed = words.filter((word) => word.word !== "" && !own.includes(word) && reaches(word, BORROWED[id]));
  return [...borrowed.map((word) => ({ ...word, sign: "" })), ...own];
}
