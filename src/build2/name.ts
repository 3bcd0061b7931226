import { InvalidValue } from "./error.js";

/** These names are reserved: `build` is the build system's directory, and the others are devices on Windows. */
const RESERVED = /^(build|con|prn|aux|nul|com[1-9]|lpt[1-9])$/;

/** Returns why `name` is not a valid package or project name, or `undefined` if it is valid. */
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

/** Returns the form of a name to compare, sort and index by, since package names are case-insensitive. */
export function nameKey(name: string): string {
  return name.toLowerCase();
}

export function compareAscii(a: string, b: string): number {
  return a < b ? -1 : a > b ? 1 : 0;
}
