import { explained, InvalidValue, ifValid, quote } from "./error.js";
import { dependentRange, type Shortcut, type ShortcutRange, shortcutRange } from "./shortcut.js";
import { asStandardVersion, parseStandardVersion } from "./standard-version.js";
import { compareVersions, isStub, parseVersion, type Version, withoutRevision } from "./version.js";

/** One end of a version range. `$` stands for the version of the package that states the constraint. */
type Endpoint = Version | "$";

/** An absent endpoint is unbounded. `~$` is stored as the range `($ $]`, and `^$` as `[$ $)`. */
interface Range {
  readonly min: Endpoint | undefined;
  readonly minOpen: boolean;
  readonly max: Endpoint | undefined;
  readonly maxOpen: boolean;
}

export interface Constraint extends Range {
  /** The constraint in normalized form. */
  readonly text: string;
}

export function parseConstraint(text: string): Constraint {
  if (/^[[(]/.test(text)) return parseRange(text);

  const [, operator, operand] = /^(==|[<>]=?|[~^])[ \t]*(.*)$/s.exec(text) ?? [];
  if (!operator) throw new InvalidValue("a constraint starts with ==, >, >=, <, <=, ~, ^, '[' or '('");
  if (!operand) throw new InvalidValue(`version expected after '${operator}'`);
  if (operator === "~" || operator === "^") {
    if (operand === "$") return make({ min: "$", minOpen: operator === "~", max: "$", maxOpen: operator === "^" });
    return fromShortcut(shortcutRange(operator, parseStandardVersion(operand)));
  }

  const version = parseEndpoint(operand);
  return make({
    min: operator.startsWith("<") ? undefined : version,
    minOpen: operator !== "==" && operator !== ">=",
    max: operator.startsWith(">") ? undefined : version,
    maxOpen: operator !== "==" && operator !== "<=",
  });
}

/** Whether the constraint has no `$` left to replace. */
export function isComplete({ min, max }: Constraint): boolean {
  return min !== "$" && max !== "$";
}

/** Replaces `$` in a constraint with the dependent package's version, without its revision. */
export function completeConstraint(constraint: Constraint, dependent: Version): Constraint {
  if (dependent.release === "") throw new InvalidValue(`${dependent.text} is no package's version`);
  if (isComplete(constraint)) return constraint;
  const version = withoutRevision(dependent);
  const { min, minOpen, max, maxOpen } = constraint;
  if (min === "$" && max === "$" && (minOpen || maxOpen))
    return fromShortcut(dependentRange(minOpen ? "~" : "^", parseStandardVersion(version.text)));
  return make({ min: min === "$" ? version : min, minOpen, max: max === "$" ? version : max, maxOpen });
}

/** Whether a version satisfies a constraint that has no `$`. An endpoint without a revision matches any revision. */
export function satisfies(version: Version, { min, minOpen, max, maxOpen, text }: Constraint): boolean {
  if (min === "$" || max === "$") throw new InvalidValue(`${quote(text)} still refers to the dependent's version`);
  if (isStub(version) && version.revision === undefined) return true;
  const revised = { ...version, revision: version.revision ?? 0 };
  const compareTo = (endpoint: Version): number =>
    compareVersions(revised, endpoint, { ignoreRevision: endpoint.revision === undefined });
  return (!min || compareTo(min) >= (minOpen ? 1 : 0)) && (!max || compareTo(max) <= (maxOpen ? -1 : 0));
}

function parseRange(text: string): Constraint {
  const [, open, min, max, close] = /^([[(])[ \t]*([^ \t]+)[ \t]+([^ \t\])]+)[ \t]*([\])])$/.exec(text) ?? [];
  if (!min || !max) throw new InvalidValue("a range is two versions in brackets, such as [1.2.0 2.0.0)");
  return make({ min: parseEndpoint(min), minOpen: open === "(", max: parseEndpoint(max), maxOpen: close === ")" });
}

function parseEndpoint(text: string): Endpoint {
  if (text === "$") return text;
  return explained(`invalid version ${quote(text)}`, () => parseVersion(text, { keepZeroRevision: true }));
}

function fromShortcut({ min, max }: ShortcutRange): Constraint {
  return make({ min: parseVersion(min), minOpen: false, max: parseVersion(max), maxOpen: true });
}

function make(range: Range): Constraint {
  checkEndpoints(range);
  return { ...range, text: format(range) };
}

function checkEndpoints({ min, minOpen, max, maxOpen }: Range): void {
  if (min === "$" && max === "$" && minOpen && maxOpen) throw new InvalidValue("the range is empty");
  if (typeof min !== "object" || typeof max !== "object") return;

  const order = compareVersions(min, max);
  // `[1.0+2 1.0]` looks reversed but is valid: it means every revision of 1.0 from the second on.
  const isRevisionRange =
    !maxOpen && max.revision === undefined && !compareVersions(min, max, { ignoreRevision: true });
  if (order > 0 && !isRevisionRange) throw new InvalidValue("the lower version is above the upper one");
  if (order === 0 && (minOpen || maxOpen || max.release === "")) throw new InvalidValue("the range is empty");
}

function format({ min, minOpen, max, maxOpen }: Range): string {
  const show = (endpoint: Endpoint | undefined): string => (typeof endpoint === "object" ? endpoint.text : "$");
  if (!min) return `${maxOpen ? "<" : "<="} ${show(max)}`;
  if (!max) return `${minOpen ? ">" : ">="} ${show(min)}`;
  if (min === "$" && max === "$") return minOpen ? "~$" : maxOpen ? "^$" : "== $";
  if (min !== "$" && max !== "$") {
    if (compareVersions(min, max) === 0) return `== ${min.text}`;
    const shortcut = !minOpen && maxOpen ? asShortcut(min, max) : undefined;
    if (shortcut) return shortcut;
  }
  return `${minOpen ? "(" : "["}${show(min)} ${show(max)}${maxOpen ? ")" : "]"}`;
}

function asShortcut(min: Version, max: Version): string | undefined {
  const standard = asStandardVersion(min.text);
  if (!standard) return undefined;
  for (const shortcut of ["^", "~"] satisfies Shortcut[]) {
    const range = ifValid(() => shortcutRange(shortcut, standard));
    if (range?.max === max.text) return shortcut + range.min;
  }
  return undefined;
}
