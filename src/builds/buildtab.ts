import { readFile } from "node:fs/promises";
import { fitsSession } from "../build2/protocol/session.js";
import { splitWords, unquote } from "../build2/protocol/words.js";
import { canonicalTarget } from "../build2/target.js";
import { textProblem } from "../manifest/text.js";
import { messageOf } from "../platform/errors/message.js";
import { UserError } from "../platform/errors/user-error.js";

/** One line of the buildtab. Its target and name identify it. */
export interface TargetConfig {
  readonly machinePattern: string;
  readonly name: string;
  readonly target: string;
  readonly environment: string | undefined;
  /** The classes that the line lists, without their base classes. */
  readonly classes: readonly string[];
  /** The arguments and the regular expressions keep their quotes, which the agent removes. */
  readonly arguments: readonly string[];
  readonly warningRegexes: readonly string[];
}

/** The file that the `build-config` option names. It lists the target configurations that packages are built in. */
export class Buildtab {
  private readonly byKey: ReadonlyMap<string, TargetConfig>;

  constructor(
    readonly configs: readonly TargetConfig[],
    /** The base of each class that has one. */
    readonly bases: ReadonlyMap<string, string>,
  ) {
    this.byKey = new Map(configs.map((config) => [`${config.target}/${config.name}`, config]));
  }

  /** Every class, in the order of first mention. */
  get classes(): string[] {
    return [...new Set(this.configs.flatMap((config) => config.classes.flatMap((name) => lineage(name, this.bases))))];
  }

  find(target: string, name: string): TargetConfig | undefined {
    return this.byKey.get(`${target}/${name}`);
  }

  /** Whether the configuration is in the class, or in one derived from it. */
  belongs(config: TargetConfig, className: string): boolean {
    return config.classes.some((name) => lineage(name, this.bases).includes(className));
  }
}

function lineage(name: string, bases: ReadonlyMap<string, string>): string[] {
  const base = bases.get(name);
  return base === undefined ? [name] : [name, ...lineage(base, bases)];
}

function checkClassName(name: string): void {
  if (!/^\w[\w+.-]*$/.test(name)) throw new Error(`invalid class name '${name}'`);
  if (name === "none") throw new Error("the class 'none' is reserved");
}

/** Parses `NAME` or `NAME:BASE`, records the base in `bases`, and returns the name. */
function parseClass(word: string, bases: Map<string, string>): string {
  const [name = "", base, ...extra] = word.split(":");
  checkClassName(extra.length > 0 ? word : name);
  if (base === undefined) return name;
  checkClassName(base);
  const known = bases.get(name) ?? base;
  if (known !== base) throw new Error(`the class '${name}' already has the base '${known}'`);
  if (lineage(base, bases).includes(name)) throw new Error(`the class '${name}' would inherit from itself`);
  bases.set(name, base);
  return name;
}

/** Parses `~REGEX`. It is checked here because an agent would reject every task that carries a bad expression. */
function parseWarningRegex(word: string): string {
  const source = unquote(word.slice(1));
  if (source === "") throw new Error("empty warning expression after ~");
  try {
    new RegExp(source);
  } catch (error) {
    throw new Error(`invalid warning expression: ${messageOf(error).replace("Invalid regular expression: ", "")}`);
  }
  return word.slice(1);
}

function parseLine(line: string, bases: Map<string, string>): TargetConfig {
  const problem = textProblem(line);
  if (problem) throw new Error(problem);
  const words = splitWords(line);
  const [machinePattern, name, targetField, classField] = words.slice(0, 4).map(unquote);
  if (!machinePattern || !name || !targetField || !classField?.trim()) {
    throw new Error("expected MACHINE-PATTERN NAME TARGET[/ENVIRONMENT] CLASSES [ARGUMENT...] [~REGEX...]");
  }
  if (!fitsSession(name) || name.includes(" "))
    throw new Error(`invalid configuration name '${name}': it must fit in one part of a path, with no space`);

  const [, triplet = "", environment] = /^([^/]*)(?:\/(.*))?$/.exec(targetField) ?? [];
  const target = canonicalTarget(triplet);
  if (!target) throw new Error(`invalid target '${triplet}': expected a triplet such as x86_64-linux-gnu`);
  if (environment === "") throw new Error("empty environment after the target");

  const rest = words.slice(4);
  const comment = rest.find((word) => word.startsWith("#"));
  if (comment) throw new Error(`invalid argument '${comment}': a comment takes a whole line`);
  return {
    machinePattern,
    name,
    target,
    environment,
    classes: splitWords(classField).map((word) => parseClass(word, bases)),
    arguments: rest.filter((word) => !word.startsWith("~")),
    warningRegexes: rest.filter((word) => word.startsWith("~")).map(parseWarningRegex),
  };
}

/** Throws a `UserError` that lists every bad line as `FILE:LINE: …`. */
export function parseBuildtab(text: string, file: string): Buildtab {
  const bases = new Map<string, string>();
  const configs: TargetConfig[] = [];
  const problems: string[] = [];
  // Trimming also removes a byte order mark.
  const lines = text.split(/\r\n?|\n/).map((line) => line.trim());
  for (const [index, line] of lines.entries()) {
    if (line === "" || line.startsWith("#")) continue;
    try {
      const config = parseLine(line, bases);
      if (configs.some(({ target, name }) => target === config.target && name === config.name)) {
        throw new Error(`duplicate configuration ${config.name} for the target ${config.target}`);
      }
      configs.push(config);
    } catch (error) {
      problems.push(`${file}:${index + 1}: ${messageOf(error)}`);
    }
  }
  if (problems.length > 0) throw new UserError(problems.join("\n"));
  return new Buildtab(configs, bases);
}

export async function loadBuildtab(file: string): Promise<Buildtab> {
  const bytes = await readFile(file).catch((error: unknown) => {
    throw new UserError(`unable to read the buildtab ${file}: ${messageOf(error)}`);
  });
  if (bytes.includes(0)) throw new UserError(`${file}: not UTF-8 text; was it saved as UTF-16?`);
  return parseBuildtab(bytes.toString(), file);
}
