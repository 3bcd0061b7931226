import { UserError } from "../../platform/errors/user-error.js";

/** The variables through which auxiliary machines tell a build how to use them. */
export type Settings = Readonly<Record<string, string>>;

/** Reads lines of `NAME=VALUE`. Blank lines and those that start with `#` are left out. */
export function parseSettings(text: string): [name: string, value: string][] {
  const lines = text.split(/\r?\n/).filter((line) => !/^\s*(#|$)/.test(line));
  return lines.map((line) => {
    const [, name, value = ""] = /^([A-Za-z_]\w*)=(.*)$/s.exec(line) ?? [];
    if (name === undefined) throw new UserError(`reported a line that is not NAME=VALUE: ${line.slice(0, 200)}`);
    return [name, value];
  });
}

/** Returns what goes before the names of a machine's settings: `PG_SQL_` for `build-auxiliary-pg-sql`. */
export function prefixOf(label: string): string {
  // A shell would not pass such variables on.
  if (/^\d/.test(label)) throw new UserError(`build-auxiliary-${label} would give variables that start with a digit`);
  return label && `${label.replace(/\W/g, "_").toUpperCase()}_`;
}

/** Replaces `$getenv(NAME)` with that setting, for a tool that cannot evaluate it as build2 does. */
export function expandSettings(word: string, settings: Settings): string {
  return word.replace(/\$getenv\(\s*(\w+)\s*\)/g, (call, name: string) =>
    Object.hasOwn(settings, name) ? (settings[name] ?? "") : call,
  );
}
