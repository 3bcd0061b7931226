import path from "node:path";
import picomatch from "picomatch";
import { isWithin } from "../../fsops/is-within.js";

export interface Patterns {
  readonly include: readonly string[];
  readonly exclude: readonly string[];
}

type Matcher = (name: string) => boolean;

const tidy = (pattern: string): string => path.normalize(pattern).replace(/\/$/, "").replace(/^\.$/, "**");

/** Escapes the characters that picomatch would treat as regular expression syntax, since file names may have them. */
const withoutGroups = (pattern: string): string => pattern.replace(/(?<!\\)[()|+]/g, "\\$&");

/** The returned function matches a path if a pattern matches the path itself or one of its parent directories. */
function matcher(patterns: readonly string[], starCrossesSlash: boolean): Matcher {
  const options = { dot: true, nonegate: true, noext: true, posix: true, bash: starCrossesSlash };
  const matches = picomatch(patterns.map(tidy).map(withoutGroups), options);
  const matchesOrParent: Matcher = (name) => name !== "." && (matches(name) || matchesOrParent(path.dirname(name)));
  return matchesOrParent;
}

/** Tests paths against include and exclude patterns. All paths are relative to the root of the tree. */
export class PathSelection {
  readonly includes: Matcher;
  readonly excludes: Matcher;
  /** For each include pattern, the directories before its first wildcard: `out/lib` for `out/lib/*.a`. */
  private readonly bases: readonly string[];

  constructor({ include, exclude }: Patterns) {
    this.includes = matcher(include, false);
    this.excludes = matcher(exclude, true);
    this.bases = include.map((pattern) => tidy(pattern).replace(/(^|\/)[^/]*[*?[{\\].*$/s, ""));
  }

  /** Whether an include pattern names this directory literally, as `out/lib/*.a` names `out` and `out/lib`. */
  passesThrough(directory: string): boolean {
    return this.bases.some((base) => isWithin(base, directory));
  }

  mayIncludeBelow(directory: string): boolean {
    return this.passesThrough(directory) || this.bases.some((base) => isWithin(directory, base));
  }
}
