import { closest, distance } from "fastest-levenshtein";
import { pastedLineAdvice } from "./apache.js";
import { readSettings, type Setting } from "./lines.js";
import { type Option, splitKey } from "./option.js";
import { ignoredOptions } from "./options/ignored.js";
import { type Problem, rejectErrors } from "./problem.js";
import { OPTIONS, type Options } from "./table.js";
import { BadValue } from "./value-types.js";

type OptionName = keyof Options;

export type Config = { readonly [Name in OptionName]: ReturnType<Options[Name]["initial"]> } & {
  /** Makes a problem that points at the last line that set the option, or that set its `key` (a key or list value). */
  problem(name: OptionName, message: string, details?: { key?: string; severity?: Problem["severity"] }): Problem;
  /** Whether a line names this option, which may be an ignored one. */
  isGiven(name: string): boolean;
};

const KNOWN = new Map<string, Option<unknown>>(Object.entries({ ...ignoredOptions, ...OPTIONS }));

function unknownOption(name: string): string {
  const advice = pastedLineAdvice(name, (bare) => KNOWN.has(bare));
  if (advice) return advice;
  if (name.includes("=")) return `unknown option '${name}'; a space, not '=', separates name and value`;
  const nearest = closest(name.toLowerCase().replace(/^(brep-|-+)/, ""), [...KNOWN.keys(), "conf"]);
  const isNear = distance(name.toLowerCase(), nearest) <= Math.max(2, name.length / 2);
  return `unknown option '${name}'${isNear ? `; did you mean '${nearest}'?` : ""}`;
}

/** Spots syntax from other formats, such as `name = value`, that would silently become a part of the value. */
function likelyMistake({ placeholder }: Option<unknown>, value: string): string | undefined {
  if (/^=\s/.test(value)) return "no '=' follows a name";
  return /(DIR|FILE|PROGRAM)$/.test(placeholder) && /\s#/.test(value) ? "comments take a whole line" : undefined;
}

function interpret(file: string, lines: readonly (Setting | Problem)[]): { config: Config; problems: Problem[] } {
  const values = new Map(Object.entries(OPTIONS).map(([name, option]): [string, unknown] => [name, option.initial()]));
  const places = new Map<string, string>();

  function apply({ name, value, place, directory }: Setting): Problem | undefined {
    const option = KNOWN.get(name);
    if (!option) return { severity: "error", place, message: unknownOption(name) };
    const isRepeat = places.has(name);
    places.set(name, place);
    if (option.ignoredBecause) {
      const message = `${name} is ignored: ${option.ignoredBecause}`;
      return isRepeat ? undefined : { severity: "warning", place, message };
    }
    places.set(`${name} ${option.shape === "keyed" ? splitKey(value)[0] : value}`, place);
    try {
      values.set(name, option.add(values.get(name), value, directory));
    } catch (error) {
      if (!(error instanceof BadValue)) throw error;
      return { severity: "error", place, message: `${name}: ${error.message}` };
    }
    const mistake = likelyMistake(option, value);
    return mistake ? { severity: "warning", place, message: `${name} is '${value}': ${mistake}` } : undefined;
  }

  const problems = lines.flatMap((line) => ("severity" in line ? line : (apply(line) ?? [])));
  const problem: Config["problem"] = (name, message, { key, severity = "error" } = {}) => ({
    severity,
    place: places.get(`${name} ${key}`) ?? places.get(name) ?? file,
    message: `${name}: ${message}`,
  });
  const isGiven: Config["isGiven"] = (name) => places.has(name);
  return { config: { ...Object.fromEntries(values), problem, isGiven } as Config, problems };
}

/** Reads the lines of a configuration and of the files that it includes, without interpreting their values. */
export const readConfigLines = (file: string): (Setting | Problem)[] =>
  readSettings(file, (name) => KNOWN.has(name) || name === "conf");

/** Reads a configuration with all its problems. A line that has an error sets nothing. */
export function readConfig(file: string): { config: Config; problems: Problem[] } {
  return interpret(file, readConfigLines(file));
}

/** Throws a `UserError` that lists every error. Warnings are left to `brep check` and `brep serve`. */
export function loadConfig(file: string): Config {
  const { config, problems } = readConfig(file);
  rejectErrors(problems);
  return config;
}

/** Every option at its default, as with an empty file. */
export const defaultConfig = (): Config => interpret("(no configuration)", []).config;
