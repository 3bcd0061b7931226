import type { Position } from "../../manifest/manifest.js";
import { type Constraint, parseConstraint } from "../constraint.js";
import { InvalidValue, quote } from "../error.js";
import { packageNameProblem } from "../name.js";
import { DependencyScanner, type DependencyToken } from "./dependency-scanner.js";
import type { Alternative, Dependency } from "./model.js";

type Clauses = { -readonly [Name in Exclude<keyof Alternative, "dependencies">]?: string };

/** Clauses must appear in this order. `prefer` and `require` share a rank because they exclude each other. */
const CLAUSE_RANKS = new Map([
  ["enable", 1],
  ["prefer", 2],
  ["require", 2],
  ["reflect", 3],
]);

/** Parses a `depends`, `constrains`, `requires` or `tests` value whose comment has been split off. */
export class DependencyParser {
  readonly buildtime: boolean;
  private readonly scanner: DependencyScanner;
  /** A token that was read ahead while parsing the last alternative, and that `parse` has yet to handle. */
  private following: DependencyToken | undefined;

  /** `dependent` is the package whose configuration variables a reflect clause may set. */
  constructor(
    text: string,
    at: Position,
    private readonly dependent: string,
    private readonly what: "dependency" | "constrained package" | "requirement",
  ) {
    this.buildtime = text.startsWith("*");
    this.scanner = new DependencyScanner(text, this.buildtime ? 1 : 0, at);
  }

  parse(): Alternative[] {
    const alternatives: Alternative[] = [];
    let token = this.scanner.next();
    if (token.text === "" && this.what === "requirement") return [{ dependencies: [{ name: "" }] }];
    for (;;) {
      const alternative = this.parseAlternative(token, this.what === "requirement" && alternatives.length === 0);
      alternatives.push(alternative);
      token = this.afterNewline(this.following ?? this.scanner.next());
      this.following = undefined;
      if (token.text === "") return alternatives;
      if (isSimple(alternative)) throw this.scanner.unexpected(token, "the end of the requirement");
      if (this.what === "constrained package")
        throw this.scanner.error("constrains names one package, without alternatives", token.offset);
      if (token.text !== "|") throw this.scanner.unexpected(token, "'|' or the end of the value");
      token = this.afterNewline(this.scanner.next());
    }
  }

  private afterNewline(token: DependencyToken): DependencyToken {
    return token.text === "\n" ? this.scanner.next() : token;
  }

  private parseAlternative(first: DependencyToken, mayBeSimple: boolean): Alternative {
    if (mayBeSimple && first.text === "?") return this.parseUnnamedRequirement();
    const isGroup = first.text === "{";
    if (isGroup && this.what === "constrained package")
      throw this.scanner.error("constrains names one package, not a group", first.offset);
    const dependencies = isGroup ? this.parseGroup() : [this.parseDependency(first, this.what)];

    const inline: Clauses = {};
    if (this.scanner.peek() === "?") {
      this.scanner.next();
      if (mayBeSimple && !isGroup && this.scanner.peek() !== "(") return { dependencies, enable: "" };
      inline.enable = this.parseCondition();
    }
    if (!"|\n".includes(this.scanner.peek())) inline.reflect = this.parseInlineReflect();

    const end = this.scanner.next();
    const next = this.afterNewline(end);
    if (end.text !== "\n" || next.text !== "{") {
      this.following = next;
      return { dependencies, ...inline };
    }
    if (inline.enable ?? inline.reflect) throw this.scanner.error("write all clauses between the braces", next.offset);
    return { dependencies, ...this.parseClauses() };
  }

  /** Parses a requirement that starts with `?`: either `? (CONDITION)`, `?` alone, or the obsolete `? NAME`. */
  private parseUnnamedRequirement(): Alternative {
    if (this.scanner.peek() === "(") return { dependencies: [{ name: "" }], enable: this.parseCondition() };
    const token = this.scanner.next();
    const isName = token.isWord && !packageNameProblem(token.text);
    if (!isName) this.following = token;
    return { dependencies: [{ name: isName ? token.text : "" }], enable: "" };
  }

  /** Parses `{NAME...}`. A constraint after the braces applies to the members that have none of their own. */
  private parseGroup(): Dependency[] {
    const members = [this.parseDependency(this.scanner.next(), this.what)];
    for (let token = this.scanner.next(); token.text !== "}"; token = this.scanner.next())
      members.push(this.parseDependency(token, `${this.what} or '}'`));
    const shared = this.parseConstraint();
    return members.map(({ name, constraint }) => ({ name, constraint: constraint ?? shared }));
  }

  private parseDependency(token: DependencyToken, expected: string): Dependency {
    if (!token.isWord) throw this.scanner.unexpected(token, expected);
    const problem = packageNameProblem(token.text);
    if (problem) throw this.scanner.error(`invalid package name ${quote(token.text)}: ${problem}`, token.offset);
    return { name: token.text, constraint: this.parseConstraint() };
  }

  private parseConstraint(): Constraint | undefined {
    if (!/[([<>=!~^]/.test(this.scanner.peek())) return undefined;
    const operator = this.scanner.next();
    if (operator.isWord)
      throw this.scanner.unexpected(operator, "a version constraint (==, >, >=, <, <=, ~, ^, or a range)");
    let text = operator.text + this.expectWord("a version");
    if (operator.text === "(" || operator.text === "[")
      text += ` ${this.expectWord("a version")}${this.expect(")", "]")}`;
    try {
      return parseConstraint(text);
    } catch (error) {
      if (!(error instanceof InvalidValue)) throw error;
      throw this.scanner.error(`invalid version constraint: ${error.message}`, operator.offset);
    }
  }

  private parseCondition(): string {
    this.expect("(");
    const condition = this.scanner.fragment(")");
    if (!condition.text) throw this.scanner.unexpected(condition, "a condition");
    this.expect(")");
    return condition.text;
  }

  private parseInlineReflect(): string {
    const prefix = `config.${this.dependent.replace(/\W/g, "_")}.`;
    const assignment = this.scanner.fragment("|");
    // bpkg would write a multi-line assignment into the index in a form that it cannot read back.
    if (assignment.text.includes("\n"))
      throw this.scanner.error("an assignment of several lines needs a reflect clause in braces", assignment.offset);
    if (assignment.text.startsWith(prefix)) return assignment.text;
    throw this.scanner.unexpected(assignment, `a version constraint, '?', '|' or a ${prefix}* variable assignment`);
  }

  private parseClauses(): Clauses {
    const clauses: Clauses = {};
    this.scanner.skipsComments = true;
    this.expect("\n");
    let previous = "";
    for (let token = this.scanner.next(); token.text !== "}"; token = this.scanner.next()) {
      const rank = CLAUSE_RANKS.get(token.text);
      if (!rank || (rank === 2 && this.what === "requirement"))
        throw this.scanner.unexpected(
          token,
          `enable, ${this.what === "requirement" ? "" : "prefer, require, "}reflect or '}'`,
        );
      if (rank <= (CLAUSE_RANKS.get(previous) ?? 0))
        throw this.scanner.error(`${token.text} cannot follow ${previous}`, token.offset);
      previous = token.text;
      this.parseClause(token.text, clauses);
    }
    this.scanner.skipsComments = false;
    return clauses;
  }

  private parseClause(name: string, clauses: Clauses): void {
    if (name === "enable") clauses.enable = this.parseConditionLine();
    else if (name === "require" || name === "reflect") clauses[name] = this.parseBlock();
    else {
      clauses.prefer = this.parseBlock();
      this.expect("accept");
      clauses.accept = this.parseConditionLine();
    }
  }

  private parseConditionLine(): string {
    const condition = this.parseCondition();
    this.expect("\n");
    return condition;
  }

  private parseBlock(): string {
    for (const text of ["\n", "{", "\n"]) this.expect(text);
    return this.scanner.block();
  }

  private expect(...texts: string[]): string {
    const token = this.scanner.next();
    if (texts.includes(token.text)) return token.text;
    throw this.scanner.unexpected(token, texts[0] === "\n" ? "the end of the line" : texts.map(quote).join(" or "));
  }

  private expectWord(what: string): string {
    const token = this.scanner.next();
    if (!token.isWord) throw this.scanner.unexpected(token, what);
    return token.text;
  }
}

/** Whether a requirement is only for people to read, because it has no name or has `?` without a condition. */
export function isSimple({ dependencies, enable }: Alternative): boolean {
  return dependencies.length === 1 && (dependencies[0]?.name === "" || enable === "");
}
