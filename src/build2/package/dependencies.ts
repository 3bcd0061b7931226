import { mergeComment, splitComment } from "../../manifest/comment.js";
import { ManifestError, type PositionedPair } from "../../manifest/manifest.js";
import { explained, InvalidValue } from "../error.js";
import { parsePackageName } from "../name.js";
import { DependencyParser, isSimple } from "./dependency-parser.js";
import {
  type Alternative,
  type Alternatives,
  type Dependency,
  type DependencyConstraint,
  isToolchainName,
  type TestDependency,
} from "./model.js";

/** Replaces `$` in a dependency's constraint with the package's version, or throws where `$` is not allowed. */
export type Complete = <T extends Dependency>(dependency: T) => T;

/** Called for a value that bpkg 0.17 accepts and 0.18 does not. It may throw the problem to refuse the value. */
export type ReportObsolete = (problem: ManifestError) => void;

export function parseDepends(
  { value: text, valueAt }: PositionedPair,
  dependent: string,
  complete: Complete,
): Alternatives {
  const { value, comment } = splitComment(text);
  const parser = new DependencyParser(value, valueAt, dependent, "dependency");
  const alternatives = parser.parse().map((each) => ({ ...each, dependencies: each.dependencies.map(complete) }));

  const names = alternatives.flatMap(({ dependencies }) => dependencies.map(({ name }) => name));
  const tool = parser.buildtime && names.length > 1 && names.find(isToolchainName);
  if (tool) throw new InvalidValue(`${tool} needs a depends value of its own`);
  return { buildtime: parser.buildtime, alternatives, comment };
}

export function parseConstrains({ value: text, valueAt }: PositionedPair, dependent: string): DependencyConstraint {
  const { value, comment } = splitComment(text);
  const parser = new DependencyParser(value, valueAt, dependent, "constrained package");
  const [{ dependencies, ...clauses }] = parser.parse() as [Alternative];
  return { ...(dependencies[0] as Dependency), ...clauses, buildtime: parser.buildtime, comment };
}

/** Converts a `constrains` value to the type of a `depends` value, so that both can be formatted the same way. */
export function asAlternatives({
  name,
  constraint,
  buildtime,
  comment,
  ...clauses
}: DependencyConstraint): Alternatives {
  return { buildtime, alternatives: [{ dependencies: [{ name, constraint }], ...clauses }], comment };
}

export function parseRequires(
  { value: text, valueAt }: PositionedPair,
  dependent: string,
  obsolete: ReportObsolete,
): Alternatives {
  const { value, comment } = splitComment(text);
  const parser = new DependencyParser(value, valueAt, dependent, "requirement");
  const alternatives = parser.parse();
  const name = alternatives[0]?.dependencies[0]?.name;
  if (name && /^\*?\s*\?/.test(value))
    obsolete(new ManifestError(`bpkg 0.18 cannot read '? ${name}': write '${name} ?'`, valueAt));
  if (alternatives.some(isSimple) && !comment)
    throw new InvalidValue("a requirement without a name or a condition needs a comment after ';'");
  return { buildtime: parser.buildtime, alternatives, comment };
}

export function parseTest({ name: valueName, value, valueAt }: PositionedPair): TestDependency {
  const kind = valueName.startsWith("tests") ? "tests" : valueName.startsWith("examples") ? "examples" : "benchmarks";
  const written = /^\*?[ \t]*([^ \t=<>[(~^]*)/.exec(value)?.[1] ?? "";
  if (written.startsWith("{") || value.includes("\n")) throw new InvalidValue(`${kind} names one package, on one line`);
  const name = explained("invalid package name", () => parsePackageName(written));

  // The parser gets the test package's name, because a reflect clause here sets that package's variables.
  const parser = new DependencyParser(value, valueAt, name, "dependency");
  const [first, second] = parser.parse();
  if (!first || second) throw new InvalidValue(`${kind} names one package, without alternatives`);
  const { dependencies, enable, reflect } = first;
  return { kind, name, constraint: dependencies[0]?.constraint, buildtime: parser.buildtime, enable, reflect };
}

export function formatDependency({ name, constraint }: Dependency): string {
  return constraint ? `${name} ${constraint.text}` : name;
}

/** Formats a `depends` or `requires` value and its comment as bpkg does. */
export function formatAlternatives({ buildtime, alternatives, comment }: Alternatives): string {
  const texts = alternatives.map((alternative, index) => {
    const previous = alternatives[index - 1];
    if (!previous) return formatAlternative(alternative);
    const separator = isMultiLine(previous) ? "\n|\n" : isMultiLine(alternative) ? " |\n" : " | ";
    return separator + formatAlternative(alternative);
  });
  const endsInQuestionMark = alternatives[0]?.enable === "";
  return mergeComment({ value: (buildtime ? "* " : "") + texts.join("") + (endsInQuestionMark ? " " : ""), comment });
}

export function formatTest(test: TestDependency): string {
  const { buildtime, enable, reflect } = test;
  return (buildtime ? "* " : "") + formatAlternative({ dependencies: [test], enable, reflect });
}

function isMultiLine({ prefer, require, reflect }: Alternative): boolean {
  return prefer !== undefined || require !== undefined || reflect?.includes("\n") === true;
}

function formatAlternative(alternative: Alternative): string {
  const { dependencies, enable, prefer, accept, require, reflect } = alternative;
  const list = dependencies.map(formatDependency).join(" ");
  const names = dependencies.length > 1 ? `{${list}}` : list;
  if (!isMultiLine(alternative)) {
    const condition = enable === undefined ? undefined : `?${enable && ` (${enable})`}`;
    return [names || undefined, condition, reflect].filter((part) => part !== undefined).join(" ");
  }

  const block = (name: string, text: string | undefined): string =>
    text === undefined ? "" : `  ${name}\n  {\n${text}  }`;
  const clauses = [
    enable && `  enable (${enable})`,
    block("prefer", prefer),
    accept && `  accept (${accept})`,
    block("require", require),
    block("reflect", reflect),
  ];
  return `${names}\n{\n${clauses.filter(Boolean).join("\n\n")}\n}`;
}
