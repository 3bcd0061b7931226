import { InvalidValue } from "./error.js";

/** `build` is the build system's own directory; the others are devices on Windows. */
const RESERVED = /^(build|con|prn|aux|nul|com[1-9]|lpt[1-9])$/;

/** Why `name` cannot name a package or project; `undefined` if it can. */
export function packageNameProblem(name: string): string | undefined {
  if (name.length < 2) return "a name has at least two characters";
  if (RESERVED.test(name)) return `the name '${name}' is reserved`;
  if (!/^[A-Za-z]/.test(name)) return "a name starts with an ASCII letter";
  if (/[^\w+.-]/.test(name)) return "a name holds only ASCII letters, digits and '_', '+', '-', '.'";
  return /[_.-]$/.test(name) ? "a name ends with a letter, a digit or '+'" : undefined;
}

export function parsePackageName(name: string): string {
  const problem = packageNameProblem(name);
  if (problem) throw new InvalidValue(problem);
  return name;
}

/** Names keep their spelling but compare ignoring case. This is the form to compare, sort and index by. */
export function nameKey(name: string): string {
  return name.toLowerCase();
}

export function compareAscii(a: string, b: string): number {
  return a < b ? -1 : a > b ? 1 : 0;
}
