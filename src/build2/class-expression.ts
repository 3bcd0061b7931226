import { InvalidValue, quote } from "./error.js";

/** A term is `+CLASS`, `-CLASS` or `&CLASS`. `!` inverts the class, and terms in parentheses can replace it. */
interface ClassTerm {
  readonly operation: "+" | "-" | "&";
  readonly inverted: boolean;
  readonly operand: string | readonly ClassTerm[];
}

/** A `builds` value: `[CLASS...] [:] [TERM...]`. */
export interface ClassExpression {
  /** The expression in normalized form, without the comment. */
  readonly text: string;
  /** The classes before the colon, which give the set of configurations that the terms select from. */
  readonly underlying: readonly string[];
  readonly terms: readonly ClassTerm[];
  readonly comment: string;
}

const MAX_DEPTH = 100;

export function parseClassExpression(text: string, comment = ""): ClassExpression {
  const words = text.split(" ").filter(Boolean);
  const found = words.findIndex((word) => word === ":" || /^[-+&]/.test(word));
  const count = found === -1 ? words.length : found;
  const underlying = words.slice(0, count).map(parseClassName);
  const hasColon = words[count] === ":";
  if (hasColon && count === 0) throw new InvalidValue("classes expected before ':'");
  if (!hasColon && count > 0 && found !== -1)
    throw new InvalidValue(`' : ' expected before ${quote(words[count] ?? "")}`);

  const terms = parseTerms(words.slice(hasColon ? count + 1 : count).reverse(), 0);
  if (underlying.length + terms.length === 0) throw new InvalidValue("empty class expression");
  return { text: [underlying.join(" "), formatTerms(terms)].filter(Boolean).join(" : "), underlying, terms, comment };
}

function parseClassName(name: string): string {
  if (/^\w[\w+.-]*$/.test(name)) return name;
  const rule = "it holds letters, digits and '_', and after the first also '+', '-', '.'";
  throw new InvalidValue(
    `invalid class name ${quote(name)}: ${rule}${name.includes(":") ? "; put spaces around ':'" : ""}`,
  );
}

/** Returns whether `terms` select a configuration with these classes. `before` is whether it was selected so far. */
export function applyTerms(terms: readonly ClassTerm[], classes: ReadonlySet<string>, before: boolean): boolean {
  return terms.reduce((selected, { operation, inverted, operand }) => {
    const matches =
      (typeof operand === "string" ? classes.has(operand) : applyTerms(operand, classes, false)) !== inverted;
    return operation === "+" ? selected || matches : selected && matches === (operation === "&");
  }, before);
}

/** Returns the classes together with all their direct and indirect base classes. */
export function withBaseClasses(classes: Iterable<string>, baseOf: ReadonlyMap<string, string>): Set<string> {
  const all = new Set(classes);
  for (const name of all) all.add(baseOf.get(name) ?? name);
  return all;
}

/** Parses terms up to a closing parenthesis. `words` is in reverse order, and is consumed by popping. */
function parseTerms(words: string[], depth: number): ClassTerm[] {
  if (depth > MAX_DEPTH) throw new InvalidValue(`more than ${MAX_DEPTH} nested parentheses`);
  const terms: ClassTerm[] = [];
  let word = words.pop();
  for (; word !== undefined && word !== ")"; word = words.pop()) {
    const operation = word[0];
    if (operation !== "+" && operation !== "-" && operation !== "&")
      throw new InvalidValue(`the term ${quote(word)} must start with '+', '-' or '&'`);
    if (depth > 0 && terms.length === 0 && operation !== "+")
      throw new InvalidValue(`the first term in parentheses, ${quote(word)}, must start with '+'`);
    const inverted = word[1] === "!";
    const name = word.slice(inverted ? 2 : 1);
    terms.push({ operation, inverted, operand: name === "(" ? parseTerms(words, depth + 1) : parseClassName(name) });
  }
  if (depth === 0 && word) throw new InvalidValue("')' without '('");
  if (depth > 0 && !word) throw new InvalidValue("'(' without ')', which needs a space before it");
  if (depth > 0 && terms.length === 0) throw new InvalidValue("empty parentheses");
  return terms;
}

function formatTerms(terms: readonly ClassTerm[]): string {
  const format = ({ operation, inverted, operand }: ClassTerm): string =>
    operation + (inverted ? "!" : "") + (typeof operand === "string" ? operand : `( ${formatTerms(operand)} )`);
  return terms.map(format).join(" ");
}
