import path from "node:path";
import { Refusal } from "../../../platform/errors/refusal.js";
import { resolveWithin, type Tree } from "../../files/resolve-within.js";

interface Option {
  /** The option's short letter, even if it was given by its long name. */
  readonly letter: string;
  readonly value: string;
}

/** GNU make's options that take a value, joined or as the next word. A long name may be cut short. */
const LETTERS_WITH_VALUE = "CEfIoW";
const LONG_WITH_VALUE = Object.entries({
  directory: "C",
  file: "f",
  makefile: "f",
  eval: "E",
  "include-dir": "I",
  "old-file": "o",
  "assume-old": "o",
  "what-if": "W",
  "new-file": "W",
  "assume-new": "W",
  "jobserver-auth": "",
  "jobserver-fds": "",
  "jobserver-style": "",
  "sync-mutex": "",
  "temp-stdin": "",
});
/** The value of these options is optional, and so it can only be joined to the letter, as in `-j4`. */
const LETTERS_WITH_OPTIONAL_VALUE = "jlO";

function longOption(word: string, next: () => string): Option | undefined {
  const [name = "", ...joined] = word.slice(2).split("=");
  // `--jobs` is an option of its own, not a short `--jobserver-auth`.
  const letter = "jobs".startsWith(name) ? undefined : LONG_WITH_VALUE.find(([full]) => full.startsWith(name))?.[1];
  return letter === undefined ? undefined : { letter, value: joined.length > 0 ? joined.join("=") : next() };
}

function shortOption(word: string, next: () => string): Option | undefined {
  const at = word.search(`[${LETTERS_WITH_VALUE}${LETTERS_WITH_OPTIONAL_VALUE}]`);
  const letter = word[at];
  if (letter === undefined || LETTERS_WITH_OPTIONAL_VALUE.includes(letter)) return undefined;
  return { letter, value: word.slice(at + 1) || next() };
}

function* optionsOf(args: readonly string[]): Generator<Option> {
  const words = [...args];
  const next = (): string => words.shift() ?? "";
  for (let word = words.shift(); word !== undefined && word !== "--"; word = words.shift()) {
    if (!word.startsWith("-")) continue;
    const option = word.startsWith("--") ? longOption(word, next) : shortOption(word, next);
    if (option) yield option;
  }
}

/** Splits MAKEFLAGS into arguments. make allows its first word to be option letters without a hyphen. */
function flagWords(flags: string): string[] {
  const [first = "", ...rest] = flags.trim().split(/(?<!\\)\s+/);
  return [first.startsWith("-") || first.includes("=") ? first : `-${first}`, ...rest];
}

function resolveOption(tree: Tree, from: string, { letter, value }: Option): string {
  // make expands a leading `~` to a home directory, so such a path is not relative.
  const isRelative = !path.isAbsolute(value) && !/^(\.\/+)*~/.test(value);
  const resolved = isRelative ? resolveWithin(tree, `${from}/${value}`) : undefined;
  if (resolved !== undefined) return resolved;
  throw new Refusal(400, `make -${letter} ${value}: the path must be relative and stay inside the source tree`);
}

export function isMake(name: string, program: string): boolean {
  return [name, path.basename(program)].some((each) => /^(g|gnu)?make$/.test(each));
}

/** Refuses a `-C` or `-f` that leaves the tree. As in make, `-C` options accumulate, and `-f` is relative to them. */
export function checkMakeArguments(
  tree: Tree,
  cwd: string,
  args: readonly string[],
  env: Readonly<Record<string, string>>,
): void {
  for (const words of [args, flagWords(env.MAKEFLAGS ?? ""), flagWords(env.GNUMAKEFLAGS ?? "")]) {
    const options = [...optionsOf(words)];
    const directory = options
      .filter(({ letter }) => letter === "C")
      .reduce((from, option) => resolveOption(tree, from, option), cwd);
    for (const option of options) if (option.letter === "f") resolveOption(tree, directory, option);
  }
}
