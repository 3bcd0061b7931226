import path from "node:path";
import picomatch from "picomatch";
import { isWithin } from "../../fsops/is-within.js";

export interface Patterns {
  readonly include: readonly string[];
  readonly exclude: readonly string[];
}

type Matcher = (name: string) => boolean;

const tidy = (pattern: string): string => path.normalize(pattern).replace(/\/$/, "").replace(/^\.$/, "**");

/** picomatch would read these as parts of a regular expression. */
const withoutGroups = (pattern: string): string => pattern.replace(/(?<!\\)[()|+]/g, "\\$&");

/** Also true below a directory that matches. */
function matcher(patterns: readonly string[], starCrossesSlash: boolean): Matcher {
  const options = { dot: true, nonegate: true, noext: true, posix: true, bash: starCrossesSlash };
  const matches = picomatch(patterns.map(tidy).map(withoutGroups), options);
  const matchesOrParent: Matcher = (name) => name !== "." && (matches(name) || matchesOrParent(path.dirname(name)));
  return matchesOrParent;
}

/** Answers for paths relative to a tree's root. */
export class Selection {
  readonly includes: Matcher;
  readonly excludes: Matcher;
  /** What each include pattern spells out before its first wildcard. */
  private readonly bases: readonly string[];

  constructor({ include, exclude }: Patterns) {
    this.includes = matcher(include, false);
    this.excludes = matcher(exclude, true);
    this.bases = include.map((pattern) => tidy(pattern).replace(/(^|\/)[^/]*[*?[{\\].*$/s, ""));
  }

  /** Whether a pattern names this directory on its way down. */
  passesThrough(directory: string): boolean {
    return this.bases.some((base) => isWithin(base, directory));
  }

  mayIncludeBelow(directory: string): boolean {
    return this.passesThrough(directory) || this.bases.some((base) => isWithin(directory, base));
  }
}
