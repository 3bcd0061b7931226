/** One element of a wildcard pattern: a literal character, `?`, `*`, or a set such as `[a-z]` or `[!0-9]`. */
export type Term = string;

/**
 * Matches a machine, configuration or target name, whose components are joined by `-`. `*` and `?` stay within a
 * component, `**` crosses components, and a component that is only `*` may also be absent. No pattern can take more
 * steps than its length times the name's.
 */
export function matchesName(pattern: string, name: string): boolean {
  return compileNamePattern(pattern)(name);
}

/** Compiles a pattern for `matchesName` once, so that it can be matched against many names. */
export function compileNamePattern(pattern: string): (name: string) => boolean {
  const components = splitComponents(termsOf(pattern));
  return (name) => matchesComponents(components, name.split(/[-/]/).filter(Boolean), true);
}

/** Matches a path such as a git reference. `*` and `?` stay within a component, and `**` matches at any depth. */
export function matchesPath(pattern: string, path: string): boolean {
  const components = pattern.split("/").flatMap((component) => {
    const terms = termsOf(component);
    return component.includes("**") ? [ANY_COMPONENTS, terms] : [terms];
  });
  return matchesComponents(components, path.split("/"), false);
}

/** Compiles a case-insensitive pattern for plain text, in which `*` and `?` also match `-` and `/`. */
export function compileWildcard(pattern: string): (text: string) => boolean {
  const terms = termsOf(pattern.toLowerCase().replace(/\*+/g, "*"));
  return (text) => matchesComponent(terms, text.toLowerCase());
}

export function isPattern(text: string): boolean {
  return termsOf(text).some((term) => term === "*" || term === "?" || term.length > 1);
}

const ANY_COMPONENTS: readonly Term[] = ["**"];

export function termsOf(pattern: string): Term[] {
  const terms: Term[] = [];
  const lastBracket = pattern.lastIndexOf("]");
  for (let start = 0; start < pattern.length; ) {
    // A set's first member may be `]`, so the search for the closing bracket starts at its second member.
    const second = start + (pattern[start + 1] === "!" ? 3 : 2);
    const end = pattern[start] === "[" && second <= lastBracket ? pattern.indexOf("]", second) : start;
    terms.push(pattern.slice(start, end + 1));
    start = end + 1;
  }
  return terms;
}

/** Splits a pattern at `-` and `/`. `a**b` becomes three parts: `a*`, any number of components, and `*b`. */
function splitComponents(terms: readonly Term[]): (readonly Term[])[] {
  const components: (readonly Term[])[] = [];
  let current: Term[] = [];
  let stars = 0;
  for (const term of terms) {
    stars = term === "*" ? stars + 1 : 0;
    if (term === "-" || term === "/") {
      components.push(current);
      current = [];
    } else if (stars === 2) {
      components.push(current, ANY_COMPONENTS);
      current = ["*"];
    } else if (stars < 2) current.push(term);
  }
  return [...components, current].filter((component) => component.length > 0);
}

function matchesComponents(
  patterns: readonly (readonly Term[])[],
  names: readonly string[],
  mayBeAbsent: boolean,
): boolean {
  // `reached[n]` is true if the patterns handled so far can match the first n names.
  let reached = [true, ...names.map(() => false)];
  for (const pattern of patterns) {
    const first = reached.indexOf(true);
    if (first === -1) return false;
    const isOptional = mayBeAbsent && pattern.length === 1 && pattern[0] === "*";
    reached = reached.map((was, count, before) => {
      if (pattern === ANY_COMPONENTS) return count >= first;
      return (isOptional && was) || (before[count - 1] === true && matchesComponent(pattern, names[count - 1] ?? ""));
    });
  }
  return names.length > 0 && reached[names.length] === true;
}

function matchesComponent(terms: readonly Term[], name: string): boolean {
  let term = 0;
  let lastStar: { term: number; index: number } | undefined;
  for (let index = 0; index < name.length; ) {
    if (terms[term] === "*") lastStar = { term: ++term, index };
    else if (matchesCharacter(terms[term], name.charAt(index))) [term, index] = [term + 1, index + 1];
    else if (lastStar) [term, index] = [lastStar.term, ++lastStar.index];
    else return false;
  }
  while (terms[term] === "*") term++;
  return term === terms.length;
}

export function matchesCharacter(term: Term | undefined, character: string): boolean {
  if (term === undefined || term.length === 1) return term === "?" || term === character;
  const inverted = term[1] === "!";
  const members = term.slice(inverted ? 2 : 1, -1).match(/.-.|./gs) ?? [];
  return members.some((member) => character >= member.charAt(0) && character <= member.slice(-1)) !== inverted;
}
